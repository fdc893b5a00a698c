//! The `auth` phase: no password is checked without a turn.

use std::{cell::Cell, mem};

use avouch_protocol::{
    Id, PrintedTicket, Refusal,
    dialogue::Dialogue,
    local::{Reply, Request},
    secrets::{self, Password},
};

use crate::{
    Verdict, account,
    call::Call,
    ffi::Style,
    memory::Stage,
    password::PamDialogue,
    turn::{TurnAnswer, ask_for_turn, refuse},
    watch::{self, Listener},
};

const LISTENER: Listener = Listener {
    may_ask: |pam| !matches!(pam.memory().get().stage, Stage::Refused | Stage::Redeemed),
    on_answer: |pam, answer| let_through(&Call::new(pam), answer),
    on_verdict: |pam, passed| end_turn(&Call::new(pam), passed),
};

pub(crate) fn authenticate(call: &Call) -> Verdict {
    let was_accepted = call.remember(|memory| mem::take(&mut memory.was_accepted));
    match call.step() {
        b"turn" => watch(call),
        b"accept" => {
            let verdict = accept(call);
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

fn watch(call: &Call) -> Verdict {
    let Some(is_new_try) = watch::begin(call.pam, LISTENER) else { return Verdict::Refuse };
    if is_new_try {
        call.remember(|memory| {
            memory.stage = Stage::Unanswered;
            memory.permit = None;
            memory.password_passed = false;
        });
    }
    // An earlier module may have got the password with no prompt that we saw.
    if call.pam.has_password()
        && !call.pam.password().is_some_and(|password| let_through(call, password.expose()))
    {
        call.pam.forget_password();
        if stage(call) != Stage::Redeemed {
            return Verdict::Refuse;
        }
    }
    Verdict::NoObjection
}

fn stage(call: &Call) -> Stage {
    call.remember(|memory| memory.stage)
}

/// Whether a module may have this answer. A try takes its turn once the first is typed. Were it taken
/// before, a guesser could open any number of prompts while the count is low, and answer them all at once.
fn let_through(call: &Call, answer: &[u8]) -> bool {
    let ticket = str::from_utf8(answer).ok().and_then(|text| text.parse().ok());
    let stage = match (stage(call), ticket) {
        (stopped @ (Stage::Refused | Stage::Redeemed), _) => stopped,
        (_, Some(ticket)) => present(call, ticket),
        (Stage::Unanswered, None) => take_turn(call),
        (stage, None) => stage,
    };
    call.remember(|memory| memory.stage = stage);
    !matches!(stage, Stage::Refused | Stage::Redeemed)
}

fn take_turn(call: &Call) -> Stage {
    match ask_for_turn(call, false) {
        TurnAnswer::Granted(turn) => leave_to_the_stack(call, Some(turn)),
        TurnAnswer::Unlimited => leave_to_the_stack(call, None),
        TurnAnswer::Wanted(turn) => {
            call.remember(|memory| memory.turn = Some(turn));
            Stage::ForTheGateway
        }
        unchecked => {
            call.log(&format!("password refused unchecked: {}", unchecked.why()));
            call.show(Style::Error, &format!("{} The password was not checked.", unchecked.why()));
            Stage::Refused
        }
    }
}

fn leave_to_the_stack(call: &Call, turn: Option<Id>) -> Stage {
    call.remember(|memory| memory.turn = turn);
    if !account::has_stolen_password(call) {
        return Stage::ForTheStack;
    }
    end_turn(call, false);
    call.pam.delay_failure();
    call.log(
        "password refused unchecked: its owner's was stolen, and only a gateway checks it now",
    );
    call.show(
        Style::Error,
        "Only a gateway checks this account's password, and none answers. The password was not checked.",
    );
    Stage::Refused
}

/// Whatever the answer, no other module sees the ticket.
fn present(call: &Call, ticket: PrintedTicket) -> Stage {
    let Some(user) = call.user() else { return Stage::Refused };
    match call.ask(&Request::Present { ticket, user, place: call.place() }) {
        Ok(Reply::Redeemed(_)) => {
            call.remember(|memory| memory.has_logged_in = true);
            Stage::Redeemed
        }
        reply => {
            let why = reply.map_or(Refusal::Unavailable, Reply::into_refusal);
            call.log(&format!("ticket {why}"));
            Stage::Refused
        }
    }
}

/// Asks for the password in place of the module that follows, which then takes it from libpam.
fn accept(call: &Call) -> Verdict {
    if watch(call) == Verdict::Refuse || !call.pam.ask_for_user() {
        return Verdict::Refuse;
    }
    let is_asked = matches!(stage(call), Stage::Redeemed | Stage::Accepted);
    let password = if is_asked { None } else { call.pam.password() };
    let verdict = match (stage(call), password) {
        (Stage::Redeemed, _) => Verdict::Accept,
        (Stage::ForTheGateway, Some(password)) => {
            call.remember(|memory| memory.stage = Stage::ForTheStack);
            check_at_gateway(call, password)
        }
        // Only the first such line of a stack accepts, but libpam runs this service's stack twice.
        (Stage::Accepted, _) if call.service().as_str() == "other" => Verdict::Accept,
        (Stage::Accepted, _) | (Stage::ForTheStack, Some(_)) => Verdict::NoObjection,
        _ => Verdict::Refuse,
    };
    if verdict == Verdict::Accept {
        call.remember(|memory| memory.stage = Stage::Accepted);
    }
    verdict
}

fn check_at_gateway(call: &Call, password: Password) -> Verdict {
    let turn = call.remember(|memory| memory.turn.take());
    // As pam_unix does, so that a wrong password takes as long whoever checks it.
    call.pam.delay_failure();
    let dialogue = PamDialogue { call, turn: Cell::new(turn), for_change: false };
    match dialogue.prove(password, false) {
        Ok(secrets::Verdict::NotOurs) => match leave_to_the_stack(call, turn) {
            Stage::Refused => Verdict::Refuse,
            _ => Verdict::NoObjection,
        },
        Ok(secrets::Verdict::Right { permit, notice }) => {
            call.remember(|memory| memory.permit = permit);
            if let Some(notice) = notice.filter(|_| !call.pam.is_silent) {
                call.show(Style::Info, &notice);
            }
            Verdict::Accept
        }
        Ok(_) => Verdict::Refuse,
        Err(why) => refuse(call, &why),
    }
}

fn end_turn(call: &Call, passed: bool) {
    let turn = call.remember(|memory| {
        memory.password_passed = passed && memory.stage != Stage::Unanswered;
        memory.was_accepted = false;
        memory.turn.take()
    });
    if let Some(turn) = turn {
        call.report(&Request::Outcome { turn, passed });
    }
}
