//! The `auth` phase: no password is checked without a turn.

use std::{cell::Cell, fs, mem};

use avouch_protocol::{
    Id, PrintedTicket, Refusal,
    dialogue::Dialogue,
    local::{Reply, Request},
    secrets::{self, Password},
};
use zeroize::Zeroizing;

use crate::{
    Verdict, account,
    call::Call,
    ffi::Style,
    password::PamDialogue,
    turn::{TurnAnswer, ask_for_turn, refuse},
};

pub(crate) fn authenticate(call: &Call) -> Verdict {
    let was_accepted = call.remember(|memory| mem::take(&mut memory.was_accepted));
    match call.step() {
        b"turn" => {
            call.await_verdict(|pam, memory, passed| end_turn(&Call::new(pam, memory), passed));
            let verdict = take_turn(call);
            call.remember(|memory| memory.was_accepted = verdict == Verdict::Accept);
            verdict
        }
        b"accepted" if was_accepted => Verdict::Accept,
        _ => Verdict::NoObjection,
    }
}

/// libpam runs the `auth` lines for this too, also after a login with no password.
pub(crate) fn set_credentials(_: &Call) -> Verdict {
    Verdict::NoObjection
}

/// The turn is taken once the password is typed. Were it taken before, a guesser could open any
/// number of prompts while the count is low, and answer them all at once.
///
/// Where the next module prompts in its own way, or not at all, the turn can only be taken first.
fn take_turn(call: &Call) -> Verdict {
    let Some(name) = call.pam.user() else { return Verdict::Refuse };
    let prompts = call.dirs.takes_passwords().exists()
        || !(call.has_argument(b"unprompted") || has_empty_password(&name));
    // libpam forgets the password between tries, so with one there, an open turn is this try's.
    let goes_on = call
        .remember(|memory| memory.turn.is_some() && memory.turn_awaits_password && prompts)
        || (call.remember(|memory| memory.turn.is_some()) && call.pam.has_password());
    if !goes_on {
        // An earlier module may have checked another password in this same try.
        end_turn(call, false);
        call.remember(|memory| (memory.permit, memory.password_passed) = (None, false));
    }
    call.remember(|memory| memory.turn_awaits_password = !prompts && !call.pam.has_password());
    let password = match prompts.then(|| call.pam.password()) {
        Some(None) => return Verdict::Refuse,
        typed => typed.flatten(),
    };
    if let Some(ticket) = password.as_ref().and_then(|password| password.text().parse().ok()) {
        return present(call, ticket);
    }
    if goes_on {
        return Verdict::NoObjection;
    }
    match (ask_for_turn(call, &name), password) {
        (TurnAnswer::Granted(turn), _) => leave_to_the_stack(call, Some(turn)),
        (TurnAnswer::Wanted(turn), Some(password)) => check_at_gateway(call, turn, password),
        (TurnAnswer::Unlimited, _) => leave_to_the_stack(call, None),
        (unchecked, _) => {
            call.log(&format!("password refused unchecked: {}", unchecked.why()));
            refuse(call, &format!("{} The password was not checked.", unchecked.why()))
        }
    }
}

/// pam_unix may let such an account in with no prompt. Only root can tell.
fn has_empty_password(name: &[u8]) -> bool {
    let shadow = Zeroizing::new(fs::read("/etc/shadow").unwrap_or_default());
    let mut entries = shadow.split(|byte| *byte == b'\n');
    entries.any(|entry| entry.strip_prefix(name).is_some_and(|rest| rest.starts_with(b"::")))
        && !name.contains(&b':')
}

fn leave_to_the_stack(call: &Call, turn: Option<Id>) -> Verdict {
    call.remember(|memory| memory.turn = turn);
    if !account::has_stolen_password(call) {
        return Verdict::NoObjection;
    }
    end_turn(call, false);
    call.pam.delay_failure();
    call.log(
        "password refused unchecked: its owner's was stolen, and only a gateway checks it now",
    );
    refuse(
        call,
        "Only a gateway checks this account's password, and none answers. The password was not checked.",
    )
}

/// Whatever the answer, no later module sees the ticket.
fn present(call: &Call, ticket: PrintedTicket) -> Verdict {
    call.pam.forget_password();
    let Some(user) = call.user() else { return Verdict::Refuse };
    match call.ask(&Request::Present { ticket, user, place: call.place() }) {
        Ok(Reply::Redeemed(_)) => {
            call.remember(|memory| memory.has_logged_in = true);
            Verdict::Accept
        }
        reply => {
            call.log(&format!(
                "ticket {}",
                reply.map_or(Refusal::Unavailable, Reply::into_refusal)
            ));
            Verdict::Refuse
        }
    }
}

fn check_at_gateway(call: &Call, turn: Id, password: Password) -> Verdict {
    // As pam_unix does, so that a wrong password takes as long whoever checks it.
    call.pam.delay_failure();
    match (PamDialogue { call, turn: Cell::new(Some(turn)) }).prove(password, false) {
        Ok(secrets::Verdict::NotOurs) => leave_to_the_stack(call, Some(turn)),
        Ok(secrets::Verdict::Right { permit, notice }) => {
            call.remember(|memory| memory.permit = permit);
            notice.filter(|_| !call.pam.is_silent).inspect(|notice| call.show(Style::Info, notice));
            Verdict::Accept
        }
        Ok(_) => Verdict::Refuse,
        Err(why) => refuse(call, &why),
    }
}

fn end_turn(call: &Call, passed: bool) {
    let turn = call.remember(|memory| {
        memory.password_passed |= passed;
        memory.was_accepted = false;
        memory.turn.take()
    });
    if let Some(turn) = turn {
        call.report(&Request::Outcome { turn, passed });
    }
}
