//! The `auth` phase: no password is checked without a turn.

use std::io;

use avouch_protocol::{
    Id, Refusal, Span,
    local::{Reply, Request},
};

use crate::{
    Verdict,
    call::{self, Call, LONGEST_TEXT},
    ffi::Style,
};

#[derive(Debug, PartialEq)]
enum Leave {
    Granted(Id),
    /// There is no one to ask, and that must lock no one out.
    Unlimited,
    Wait(Span),
    Denied(Refusal),
}

pub(crate) fn authenticate(call: &Call) -> Verdict {
    match call.step() {
        b"turn" => return take_turn(call),
        b"failed" => end_turn(call, false),
        b"passed" => end_turn(call, true),
        _ => call.log("an auth line must begin its arguments with turn, failed or passed"),
    }
    Verdict::NoObjection
}

/// libpam runs the `auth` lines for this too, also after a login with no password.
pub(crate) fn set_credentials(_: &Call) -> Verdict {
    Verdict::NoObjection
}

/// The turn is taken once the password is typed. Were it taken before, a guesser could open any
/// number of prompts while the count is low, and answer them all at once.
fn take_turn(call: &Call) -> Verdict {
    // Another module may have ended the last try before it reached `failed`.
    end_turn(call, false);
    let Some(name) = call.pam.user() else { return Verdict::Refuse };
    if !call.pam.prompt_for_password() {
        return Verdict::Refuse;
    }
    match ask_leave(call, &name) {
        Leave::Granted(turn) => {
            call.remember(|memory| memory.turn = Some(turn));
            Verdict::NoObjection
        }
        Leave::Unlimited => Verdict::NoObjection,
        Leave::Wait(wait) => {
            let seconds = wait.ceil_seconds();
            refuse_unchecked(call, &format!("Too many failed attempts. Try again in {seconds} s."))
        }
        Leave::Denied(reason) => refuse_unchecked(call, &format!("Avouch {reason}.")),
    }
}

fn ask_leave(call: &Call, name: &[u8]) -> Leave {
    // Going on under the typed name would give the account a second budget.
    let Ok(user) = call::look_up(name) else { return Leave::Denied(Refusal::LookupFailed) };
    let name = name[..name.len().min(LONGEST_TEXT)].into();
    let leave = leave_from(call.ask(&Request::Turn { name, user, place: call.place() }));
    // An unprivileged server that checks others' passwords worked before us, and goes on working.
    if leave == Leave::Denied(Refusal::NotPermitted) && !nix::unistd::geteuid().is_root() {
        call.log("passwords are not limited until agent.toml names this service's account");
        return Leave::Unlimited;
    }
    leave
}

fn leave_from(reply: io::Result<Reply>) -> Leave {
    match reply {
        Ok(Reply::Granted { turn }) => Leave::Granted(turn),
        Ok(Reply::Wait { wait }) => Leave::Wait(wait),
        Ok(other) => Leave::Denied(other.into_refusal()),
        Err(error) if is_own_shortage(&error) => Leave::Denied(Refusal::Busy),
        Err(_) => Leave::Unlimited,
    }
}

/// Whoever runs a setuid program sets its resource limits, and must not hide the agent that way.
fn is_own_shortage(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE | libc::ENOBUFS | libc::ENOMEM))
}

/// Shown even under `PAM_SILENT`, which sudo always sets: else a right password would look wrong.
fn refuse_unchecked(call: &Call, why: &str) -> Verdict {
    call.log(&format!("password refused unchecked: {why}"));
    call.show(Style::Error, &format!("{why} The password was not checked."));
    Verdict::Refuse
}

fn end_turn(call: &Call, passed: bool) {
    let turn = call.remember(|memory| {
        memory.password_passed = passed;
        memory.turn.take()
    });
    if let Some(turn) = turn {
        call.report(&Request::Outcome { turn, passed });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn leave_after(errno: i32) -> Leave {
        leave_from(Err(io::Error::from_raw_os_error(errno)))
    }

    #[test]
    fn an_agent_that_is_absent_silent_or_dying_limits_nothing() {
        for errno in [libc::ENOENT, libc::ECONNREFUSED, libc::EAGAIN, libc::ECONNRESET, libc::EPIPE]
        {
            assert_eq!(leave_after(errno), Leave::Unlimited);
        }
    }

    #[test]
    fn running_out_of_descriptors_does_not_pass_for_an_absent_agent() {
        assert_eq!(leave_after(libc::EMFILE), Leave::Denied(Refusal::Busy));
    }

    #[test]
    fn any_answer_but_a_turn_is_a_refusal() {
        let busy = Reply::Refused { reason: Refusal::Busy };
        assert_eq!(leave_from(Ok(busy)), Leave::Denied(Refusal::Busy));
        assert_eq!(leave_from(Ok(Reply::Done)), Leave::Denied(Refusal::Unsupported));
    }
}
