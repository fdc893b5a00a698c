//! The one line that can let someone in: with an Avouch password, or a ticket typed for a password.
//!
//! It stands before the site's first password check, and its success goes where that check's goes, so a
//! second factor is still asked for. An edit of the site's can change where that is. So the agent looks
//! again at each use, and lets the line accept nothing unless it is what `install` would write now.

use super::{
    control::{Action, Code, Control},
    file::{MODULE, Phase},
    lines::{self, GUARD},
    modules,
    stack::{Config, Kind, Place, Stack},
};

/// A line's control, and its argument.
type Wanted = (String, &'static str);

pub(super) fn is_right(config: &Config, service: &str) -> bool {
    let stack = config.stack(service, Phase::Auth);
    let step_of = |at: usize| stack.line(at).and_then(|line| line.step());
    let Some(first) = (0..stack.0.len()).find(|at| step_of(*at) == Some("accept")) else {
        return false;
    };
    let count = 1 + usize::from(step_of(first + 1) == Some("accepted"));
    let is_there = |(at, (control, step)): (usize, &Wanted)| {
        step_of(at) == Some(step)
            && stack.line(at).is_some_and(|line| line.control == Control::parse(control))
    };
    lines::is_reached(&stack, first, Phase::Auth)
        && wanted(&stack, first + count - 1)
            .is_some_and(|lines| lines.len() == count && (first..).zip(&lines).all(is_there))
}

/// Why a service that asks for a secret has no such line, if it has none.
pub(super) fn obstacle(config: &Config, service: &str) -> Option<String> {
    let stack = config.stack(service, Phase::Auth);
    let mut lines = stack.0.iter().filter_map(|step| step.line());
    if lines.all(|line| line.is_ours || modules::asks_nothing(line)) || is_right(config, service) {
        return None;
    }
    let Some(checker) = first_checker(&stack) else {
        return Some("no module that we know checks a password there".into());
    };
    let demand = stack.0[..checker].iter().rfind(|step| {
        step.line()
            .is_some_and(|line| !modules::asks_nothing(line) && !modules::demands_nothing(line))
    });
    Some(match demand {
        Some(step) => format!(
            "{} is demanded before the password, and our line may not pass over it",
            config.cite(&step.place)
        ),
        None => format!("no line of ours stands in for {}", config.cite(&stack.0[checker].place)),
    })
}

fn first_checker(stack: &Stack) -> Option<usize> {
    (0..stack.0.len()).find(|at| stack.line(*at).is_some_and(modules::checks_password))
}

/// Gives the service the line, as near to its first check as it can stand. With `is_private` it goes
/// in no file but the service's own.
pub(super) fn add(config: &mut Config, service: &str, is_private: bool, suffix: &str) {
    let stack = config.stack(service, Phase::Auth);
    let (Some(checker), Some(own)) = (first_checker(&stack), config.find(service)) else { return };
    let steps = stack.0[..=checker].iter().rev().map(|step| step.place.clone());
    let may_share = |place: &Place| !is_private && place.name().starts_with("common-");
    let mut places: Vec<_> = steps.filter(may_share).collect();
    places.extend(Vec::from_iter(config.directives(&own, Phase::Auth)).into_iter().rev());
    places.retain(|place| config.is_open(place));

    let text = |(control, step): &Wanted| format!("[{control}]\t{MODULE} {step}{suffix}");
    let placed = places.iter().find_map(|place| {
        let trial = config.with_line(Phase::Auth, place, &format!("optional {MODULE} trial"));
        let trial = trial.stack(service, Phase::Auth);
        let at =
            (0..trial.0.len()).find(|at| trial.line(*at).is_some_and(|line| line.has("trial")))?;
        let texts: Vec<_> = wanted(&trial, at)?.iter().map(text).collect();
        let tried = config.with_line(Phase::Auth, place, &texts.join("\nauth\t"));
        (is_right(&tried, service) && lines::crossed(&tried, Phase::Auth).is_none())
            .then_some(tried)
    });
    if let Some(placed) = placed {
        *config = placed;
    }
}

/// The lines that are to end at step `at`. None if they would pass over something that the site demands.
fn wanted(stack: &Stack, at: usize) -> Option<Vec<Wanted>> {
    let end = stack.end_of(at);
    let checker = first_checker(stack).filter(|checker| (at..end).contains(checker))?;
    let success = stack.line(checker)?.control.on(Code::SUCCESS);
    let goal = match success {
        Action::Ok => checker + 1,
        Action::Done => stack.end_of(checker),
        Action::Jump(lines) => stack.landing(checker, lines.into())?,
        _ => return None,
    };
    // A jump cannot land within a substack, so it passes over the rest of that too.
    let is_peer = |step: &usize| stack.0[*step].level == stack.0[at].level;
    let landing = (goal..end).find(is_peer).unwrap_or(end);
    let can_pass = |step: usize| stack.line(step).is_none_or(modules::demands_nothing);
    let is_readable = |step: usize| stack.0[step].kind != Kind::Unreadable;
    if !((at + 1..checker).chain(goal..landing).all(can_pass) && (at..landing).all(is_readable)) {
        return None;
    }
    let jump = (at + 1..landing).filter(is_peer).count();
    Some(if landing == end {
        vec![(format!("success=done {GUARD}"), "accept")]
    } else if matches!(success, Action::Jump(_)) && goal == landing && is_peer(&checker) {
        vec![(format!("success={jump} {GUARD}"), "accept")]
    } else {
        // One line cannot both count as a success and jump.
        let again = format!("success={jump} default=ignore");
        vec![(format!("success=ok {GUARD}"), "accept"), (again, "accepted")]
    })
}
