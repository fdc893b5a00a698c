//! Adds and removes lines so that every jump, in every service, lands where it did.

use std::collections::HashMap;

use super::{
    control::{Action, Code, Control},
    file::{Entry, Line, Phase},
    stack::{Config, Place, Stack},
};

/// `pam-auth-update` keeps what stands above this line, and refuses a file with more below it.
const MANAGED: &str = "# here are the per-package modules";

impl Config {
    /// Puts the line before a step. A jump to that step runs it first.
    pub(super) fn insert(&mut self, phase: Phase, step: &Place, line: &str) {
        self.recount(phase, step, |stack, (from, to), at, count| {
            let is_peer = stack.0[from].level == stack.0[at].level;
            count + usize::from(is_peer && from < at && at < to)
        });
        let entries = self.files.entry(step.file.clone()).or_default();
        let follows_heading = step.entry > 0 && entries[step.entry - 1].text.starts_with(MANAGED);
        let entry = Entry::new(&format!("{}\t{line}\n", phase.name()));
        entries.insert(step.entry - usize::from(follows_heading), entry);
    }

    /// The files as they would be without any line of ours.
    pub(super) fn without_ours(&self) -> Self {
        let mut config = self.clone();
        while let Some(place) = config.first_of_ours() {
            for phase in Phase::ALL {
                config.recount(phase, &place, |stack, (from, to), at, count| {
                    let is_peer = stack.0[from].level == stack.0[at].level;
                    count - usize::from(is_peer && from < at && at < to)
                });
            }
            config.files.entry(place.file).or_default().remove(place.entry);
        }
        config.files.values_mut().flatten().for_each(Entry::restore_marked_control);
        config
    }

    pub(super) fn first_of_ours(&self) -> Option<Place> {
        self.first_line(|line| line.is_ours)
    }

    pub(super) fn first_line(&self, is_meant: impl Fn(&Line) -> bool) -> Option<Place> {
        self.files.iter().find_map(|(file, entries)| {
            let entry = entries.iter().position(|entry| entry.line().is_some_and(&is_meant))?;
            Some(Place { file: file.clone(), entry })
        })
    }

    /// Gives each jump in a stack that has `place` the count that `new` makes of the steps that it
    /// leaves and lands on, the step of `place`, and its count now.
    fn recount(
        &mut self,
        phase: Phase,
        place: &Place,
        new: impl Fn(&Stack, (usize, usize), usize, usize) -> usize,
    ) {
        let mut changed: HashMap<Place, Control> = HashMap::new();
        for stack in self.services().iter().map(|service| self.stack(service, phase)) {
            let Some(at) = stack.0.iter().position(|step| step.place == *place) else { continue };
            for (from, step) in stack.0.iter().enumerate().take(at + 1) {
                let Some(line) = step.line() else { continue };
                let control = line.control.map(|_: Code, action| match action {
                    // A jump past the end stays one.
                    Action::Jump(count) => {
                        let count = usize::from(count);
                        let to = stack.landing(from, count).unwrap_or(usize::MAX);
                        Action::jump(new(&stack, (from, to), at, count))
                    }
                    _ => action,
                });
                changed.extend((control != line.control).then(|| (step.place.clone(), control)));
            }
        }
        changed.iter().for_each(|(place, control)| self.entry(place).set_control(control));
    }
}
