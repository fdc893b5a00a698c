//! Shows that a stack with our lines does what it did without them, whatever the site's modules
//! return: it runs the same ones in the same order, and ends with the same verdict.

use std::collections::HashSet;

use super::{
    control::Code,
    file::{Line, MODULE, Phase},
    flow::Run,
    modules,
    stack::{Place, Stack},
};

/// What is being compared.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Change {
    /// Our module may also be missing, or accept a password in place of the next one.
    Adding,
    /// The site's modules may get other arguments, which ours had made necessary.
    Removing,
}

struct Comparison<'a> {
    stacks: [&'a Stack; 2],
    change: Change,
    /// What our module returns.
    ours: Code,
    is_second_pass: bool,
}

/// If `with` can differ from `without`, gives its last line to run before it does.
pub(super) fn check(
    without: &Stack,
    with: &Stack,
    phase: Phase,
    change: Change,
) -> Result<(), Option<Place>> {
    let has_second_pass = matches!(phase, Phase::Auth | Phase::Session);
    let results = [Code::IGNORE, Code::MISSING];
    for ours in results.into_iter().filter(|it| *it == Code::IGNORE || change == Change::Adding) {
        for is_second_pass in [false, true].into_iter().filter(|it| !it || has_second_pass) {
            let comparison = Comparison { stacks: [without, with], change, ours, is_second_pass };
            comparison.explore().map_err(|at| with.0.get(at).map(|step| step.place.clone()))?;
        }
    }
    Ok(())
}

/// One code for each way in which these lines can go on.
pub(super) fn distinct_codes(lines: &[&Line]) -> Vec<Code> {
    let mut seen = HashSet::new();
    let actions = |code| lines.iter().map(|line| line.control.on(code)).collect::<Vec<_>>();
    Code::all().filter(|code| seen.insert((code.verdict(), actions(*code)))).collect()
}

impl Comparison<'_> {
    fn explore(&self) -> Result<(), usize> {
        let [without, with] = self.stacks;
        let start = self.stacks.map(|stack| Run::start(stack, self.is_second_pass));
        let (mut open, mut seen) = (vec![(start, 0)], HashSet::new());
        while let Some(([old, new], last)) = open.pop() {
            let (old, (new, turn)) = (self.skip_known(without, old).0, self.skip_known(with, new));
            if !seen.insert((old.clone(), new.clone(), turn.clone())) {
                continue;
            }
            let (a, b) = match (without.line(old.at), with.line(new.at)) {
                (Some(a), Some(b)) if self.are_alike(a, b) => (a, b),
                (None, None) if self.end_alike(old.result(), new.result()) => continue,
                _ => return Err(last),
            };
            let next = |code| old.clone().after(without, code);
            if let Some(turn) = turn.filter(|turn| self.may_accept() && !turn.has_failed()) {
                let at = turn.at;
                modules::checks_password(b).then_some(()).ok_or(at)?;
                let mut accepted = turn.after(with, Code::SUCCESS);
                if with.line(accepted.at).and_then(Line::step) == Some("accepted") {
                    accepted = accepted.after(with, Code::SUCCESS);
                }
                open.push(([next(Code::SUCCESS), accepted], at));
            }
            for code in distinct_codes(&[a, b]) {
                open.push(([next(code), new.clone().after(with, code)], new.at));
            }
        }
        Ok(())
    }

    /// Runs our lines, and those whose result is fixed. Also gives the run as it was at a `turn`.
    fn skip_known(&self, stack: &Stack, mut run: Run) -> (Run, Option<Run>) {
        let mut turn = None;
        while let Some(line) = stack.line(run.at) {
            let known =
                modules::fixed_result(line).or((line.module == MODULE).then_some(self.ours));
            let Some(code) = known else { break };
            turn = turn.or_else(|| (line.step() == Some("turn")).then(|| run.clone()));
            run = run.after(stack, code);
        }
        (run, turn)
    }

    /// A ticket or an Avouch password must get exactly as far as a right password would.
    fn may_accept(&self) -> bool {
        self.change == Change::Adding && self.ours == Code::IGNORE && !self.is_second_pass
    }

    fn are_alike(&self, a: &Line, b: &Line) -> bool {
        modules::are_alike(a, b) || (self.change == Change::Removing && a.module == b.module)
    }

    /// A second pass decides nothing about access, so it must only not begin to fail.
    fn end_alike(&self, old: Code, new: Code) -> bool {
        old.verdict() == new.verdict() || (self.is_second_pass && !old.admits())
    }
}
