//! `avouch user lock` and `retire`, which can wait longer for hosts than a gateway holds an answer.

use std::{
    process::ExitCode,
    thread::sleep,
    time::{Duration, Instant},
};

use anyhow::{Result, bail};
use avouch_api::{Command, LockRow, Outcome, ShutOut, UserShow};
use avouch_protocol::Span;
use serde::Deserialize;

use crate::{context::Context, output::remark};

const USUAL_WAIT: Span = Span::minutes(1);
const LOOK_EVERY: Duration = Duration::from_millis(500);

/// `command` is the lock or the retirement of `who`.
pub(crate) fn run(
    context: &mut Context,
    who: &ShutOut,
    command: impl Into<Command>,
) -> Result<ExitCode> {
    let patience = who.timeout.or(who.wait.then_some(USUAL_WAIT)).filter(|_| !who.options.dry_run);
    let Some(deadline) = patience.map(|patience| Instant::now() + patience.duration()) else {
        return context.admin(command);
    };
    let outcome = context.officer()?.run(command)?;
    // There is no such row if the lock waits for a second officer, or its report could not be made.
    let row = outcome.rows.first().and_then(|row| LockRow::deserialize(row).ok());
    let is_pending =
        |row: &LockRow| !row.reach.pending_hosts.is_empty() && Instant::now() < deadline;
    let Some(mut row) = row.filter(is_pending) else {
        return context.output.show(&outcome);
    };
    for note in &outcome.notes {
        remark(note);
    }
    while is_pending(&row) {
        sleep(LOOK_EVERY);
        // A gateway that restarts meanwhile is no reason to give up.
        let show = UserShow { person: who.person.clone() };
        let Ok(shown) = context.officer().and_then(|mut officer| officer.row(show)) else {
            continue;
        };
        let Some(reach) = shown.lock else {
            bail!("{} is no longer shut out; see `avouch user show`", who.person);
        };
        row.reach.pending_hosts = reach.pending_hosts;
    }
    let pending: Vec<_> = row.reach.pending_hosts.iter().map(|host| host.as_str()).collect();
    let mut outcome = Outcome::done(if pending.is_empty() {
        "Every host has taken the lock now.".into()
    } else {
        format!("Gave up waiting for {}.", pending.join(", "))
    });
    outcome.is_no = who.wait && !pending.is_empty();
    outcome.rows.push(row);
    context.output.show(&outcome.into_json())
}
