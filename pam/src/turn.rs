//! Asking the agent for a turn to check a password.

use std::io;

use avouch_protocol::{
    Id, Refusal, Span,
    local::{Purpose, Reply, Request},
};

use crate::{
    Verdict,
    call::{self, Call, LONGEST_TEXT},
    ffi::{Item, Style},
};

#[derive(Debug, PartialEq)]
pub(crate) enum TurnAnswer {
    Granted(Id),
    /// The gateway is to see the password.
    Wanted(Id),
    /// There is no one to ask, and that must lock no one out.
    Unlimited,
    Wait(Span),
    Denied(Refusal),
}

impl TurnAnswer {
    /// Why the gateway will not check a password now.
    pub(crate) fn why(&self) -> String {
        match self {
            Self::Wait(wait) => {
                format!("Too many failed attempts. Try again in {} s.", wait.ceil_seconds())
            }
            Self::Denied(reason) => format!("Avouch {reason}."),
            _ => format!("Avouch {}.", Refusal::Unavailable),
        }
    }
}

pub(crate) fn ask_for_turn(call: &Call, for_change: bool) -> TurnAnswer {
    let name = call.pam.item(Item::User).unwrap_or_default();
    // Going on under the typed name would give the account a second budget.
    let Ok(user) = call::look_up(&name) else { return TurnAnswer::Denied(Refusal::LookupFailed) };
    let name = name[..name.len().min(LONGEST_TEXT)].into();
    let purpose = if for_change { Purpose::Change } else { Purpose::Login };
    let leave = turn_from(call.ask(&Request::Turn { name, user, place: call.place(), purpose }));
    // An unprivileged server that checks others' passwords worked before us, and goes on working.
    if leave == TurnAnswer::Denied(Refusal::NotPermitted) && !nix::unistd::geteuid().is_root() {
        call.log("passwords are not limited until agent.toml names this service's account");
        return TurnAnswer::Unlimited;
    }
    leave
}

fn turn_from(reply: io::Result<Reply>) -> TurnAnswer {
    match reply {
        Ok(Reply::Granted { turn }) => TurnAnswer::Granted(turn),
        Ok(Reply::Wanted { turn }) => TurnAnswer::Wanted(turn),
        Ok(Reply::Wait { wait }) => TurnAnswer::Wait(wait),
        Ok(other) => TurnAnswer::Denied(other.into_refusal()),
        Err(error) if is_own_shortage(&error) => TurnAnswer::Denied(Refusal::Busy),
        Err(_) => TurnAnswer::Unlimited,
    }
}

/// Whoever runs a setuid program sets its resource limits, and must not hide the agent that way.
fn is_own_shortage(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE | libc::ENOBUFS | libc::ENOMEM))
}

/// Shown even under `PAM_SILENT`, which sudo always sets: else a right password would look wrong.
pub(crate) fn refuse(call: &Call, why: &str) -> Verdict {
    call.show(Style::Error, why);
    Verdict::Refuse
}

#[cfg(test)]
mod tests {
    use super::*;

    fn leave_after(errno: i32) -> TurnAnswer {
        turn_from(Err(io::Error::from_raw_os_error(errno)))
    }

    #[test]
    fn an_agent_that_is_absent_silent_or_dying_limits_nothing() {
        for errno in [libc::ENOENT, libc::ECONNREFUSED, libc::EAGAIN, libc::ECONNRESET, libc::EPIPE]
        {
            assert_eq!(leave_after(errno), TurnAnswer::Unlimited);
        }
    }

    #[test]
    fn running_out_of_descriptors_does_not_pass_for_an_absent_agent() {
        assert_eq!(leave_after(libc::EMFILE), TurnAnswer::Denied(Refusal::Busy));
    }

    #[test]
    fn any_answer_but_a_turn_is_a_refusal() {
        let busy = Reply::Refused { reason: Refusal::Busy };
        assert_eq!(turn_from(Ok(busy)), TurnAnswer::Denied(Refusal::Busy));
        assert_eq!(turn_from(Ok(Reply::Done)), TurnAnswer::Denied(Refusal::Unsupported));
    }
}
