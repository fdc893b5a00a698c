//! How libpam runs a stack, one module's result at a time. Nothing here does any I/O.

use super::{
    control::{Action, Code},
    stack::{Kind, Stack},
};

/// What the stack has made of the results so far.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
enum Standing {
    Undecided,
    Good(Code),
    Bad(Code),
}

/// A stack that is under way.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) struct Run {
    /// The next module to run, or the length of the stack once it has ended.
    pub(super) at: usize,
    standing: Standing,
    /// The standing on entering each substack that is open, to which `reset` goes back.
    on_entry: Vec<Standing>,
    /// `pam_setcred` and `pam_close_session` count a module's result even if it jumps. Debian's
    /// libpam is patched not to, and so runs every pass as the first.
    is_second_pass: bool,
}

impl Run {
    pub(super) fn start(stack: &Stack, is_second_pass: bool) -> Self {
        Self { at: 0, standing: Standing::Undecided, on_entry: Vec::new(), is_second_pass }
            .go_to(stack, 0)
    }

    /// The run once the module at [`Self::at`] has returned `code`.
    pub(super) fn after(mut self, stack: &Stack, code: Code) -> Self {
        let (at, end) = (self.at, stack.end_of(self.at));
        let action = stack.line(at).map_or(Action::Bad, |line| line.control.on(code));
        match action {
            Action::Ignore => {}
            Action::Ok | Action::Done => self.approve(code),
            Action::Jump(_) if self.is_second_pass => self.approve(code),
            Action::Jump(_) => {}
            Action::Bad | Action::Die => self.refuse(code),
            Action::Reset => self.standing = *self.on_entry.last().unwrap_or(&Standing::Undecided),
        }
        let next = match action {
            Action::Done if matches!(self.standing, Standing::Good(_)) => end,
            Action::Die => end,
            Action::Jump(lines) => stack.landing(at, lines.into()).unwrap_or_else(|| {
                self.standing = Standing::Bad(Code::DENIED);
                end
            }),
            _ => at + 1,
        };
        self.go_to(stack, next)
    }

    /// What the application is told, once the stack has ended.
    pub(super) fn result(&self) -> Code {
        match self.standing {
            Standing::Undecided | Standing::Bad(Code::SUCCESS) => Code::DENIED,
            Standing::Good(code) | Standing::Bad(code) => code,
        }
    }

    pub(super) fn has_failed(&self) -> bool {
        matches!(self.standing, Standing::Bad(_))
    }

    fn approve(&mut self, code: Code) {
        if matches!(self.standing, Standing::Undecided | Standing::Good(Code::SUCCESS)) {
            self.standing = Standing::Good(code);
        }
    }

    fn refuse(&mut self, code: Code) {
        if !matches!(self.standing, Standing::Bad(_)) {
            self.standing = Standing::Bad(if code == Code::IGNORE { Code::DENIED } else { code });
        }
    }

    /// Goes on to the first step from `next` that runs a module.
    fn go_to(mut self, stack: &Stack, next: usize) -> Self {
        self.at = next;
        let step = stack.0.get(next);
        self.on_entry.resize(step.map_or(0, |step| step.level), self.standing);
        match step.map(|step| &step.kind) {
            Some(Kind::Substack) => self.go_to(stack, next + 1),
            Some(Kind::Unreadable) => self.after(stack, Code::DENIED),
            Some(Kind::Module(_)) | None => self,
        }
    }
}

#[cfg(test)]
#[allow(unsafe_code, reason = "it calls the real libpam")]
mod tests;
