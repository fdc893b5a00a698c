//! Shows that our lines do their work in a stack, whatever the site's modules return.

use std::collections::HashSet;

use super::{
    control::{Action, Code},
    file::{Line, MODULE},
    flow::Run,
    modules,
    sameness::distinct_codes,
    stack::Stack,
};

/// One way through an `auth` stack, so far.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Path {
    run: Run,
    has_turn: bool,
    has_prompted: bool,
}

/// The first step that can check a password with no turn, or that could share our prompt where we
/// have made none. Once a password's check is final, later modules are second factors.
pub(super) fn first_without_turn(stack: &Stack) -> Option<usize> {
    let mut open =
        vec![Path { run: Run::start(stack, false), has_turn: false, has_prompted: false }];
    let (mut seen, mut gaps) = (HashSet::new(), Vec::new());
    while let Some(path) = open.pop() {
        let Some(line) = stack.line(path.run.at).filter(|_| seen.insert(path.clone())) else {
            continue;
        };
        let is_checker = modules::checks_password(line);
        if is_checker && !(path.has_turn && (path.has_prompted || !modules::shares_prompt(line))) {
            gaps.push(path.run.at);
            continue;
        }
        let is_turn = line.step() == Some("turn");
        for code in results(line) {
            let is_final =
                code == Code::SUCCESS || matches!(line.control.on(code), Action::Bad | Action::Die);
            if !(is_checker && is_final) {
                open.push(Path {
                    run: path.run.clone().after(stack, code),
                    has_turn: path.has_turn || is_turn,
                    has_prompted: path.has_prompted || (is_turn && !line.has("unprompted")),
                });
            }
        }
    }
    gaps.into_iter().min()
}

/// No module asks for a new password while it checks the old one: that is the `account` phase.
fn results(line: &Line) -> Vec<Code> {
    let stands_for_no_other = line.control.on(Code::IGNORE) != line.control.on(Code::WRONG);
    let is_idle =
        |code| code == Code::IGNORE && stands_for_no_other && modules::always_answers(line);
    let is_possible = |code: &Code| *code != Code::MUST_CHANGE && !is_idle(*code);
    match modules::fixed_result(line).or((line.module == MODULE).then_some(Code::IGNORE)) {
        Some(code) => vec![code],
        None => distinct_codes(&[line]).into_iter().filter(is_possible).collect(),
    }
}

/// Whether no one gets through an `account` or `session` stack when our module refuses.
pub(super) fn obeys_refusal(stack: &Stack) -> bool {
    let (mut open, mut seen) = (vec![Run::start(stack, false)], HashSet::new());
    while let Some(run) = open.pop() {
        let codes = match stack.line(run.at) {
            _ if !seen.insert(run.clone()) => continue,
            None if run.result().admits() => return false,
            None => continue,
            Some(line) if line.module == MODULE => vec![Code::DENIED],
            Some(line) => {
                modules::fixed_result(line).map_or_else(|| distinct_codes(&[line]), |it| vec![it])
            }
        };
        // A module whose line does not provide for a new password does not ask for one.
        let refuses = |code| {
            stack
                .line(run.at)
                .is_some_and(|it| matches!(it.control.on(code), Action::Bad | Action::Die))
        };
        let codes = codes.into_iter().filter(|code| *code != Code::MUST_CHANGE || !refuses(*code));
        open.extend(codes.map(|code| run.clone().after(stack, code)));
    }
    true
}
