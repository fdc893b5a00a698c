//! Showing and answering the requests that `second_officer` makes.

use anyhow::{Context, Result, anyhow, ensure};
use avouch_policy::{Rank, RequestState, SecondOfficer};
use avouch_protocol::Reason;
use avouch_store::{Event, Transaction};
use serde_json::{Value, json};

use crate::{
    admin::{call::AdminCall, outcome::Outcome},
    approvals::change_request::{ChangeRequest, WAITS_FOR},
    officers::actor::Actor,
};

pub(crate) enum Answered {
    Done(Outcome),
    /// The command is now to be run, as the one who asked.
    Approved(Box<Actor>, Value),
}

impl AdminCall {
    pub(crate) async fn change_rows(&self) -> Result<Vec<Value>> {
        let (now, mut rows) = (self.store.now().await?, Vec::new());
        self.store
            .scan(|_, it: ChangeRequest| rows.push(it.row(&self.actor, &self.directory, now)))
            .await?;
        Ok(rows)
    }

    pub(crate) async fn show_change(&self, id: u64) -> Result<Outcome> {
        let request: Option<ChangeRequest> = self.store.get(id.to_string()).await?;
        let request = request.with_context(|| {
            format!("there is no request {id} for a change; see `avouch request list`")
        })?;
        let mut row = request.row(&self.actor, &self.directory, self.store.now().await?);
        let note = format!(
            "{} asked for this, and it is {}.",
            request.asker.name,
            row["state"].as_str().unwrap_or_default()
        );
        row["lines"] = json!(request.lines);
        Ok(Outcome::lines(request.lines, row).noting(note))
    }

    /// Gives nothing if the request is not one for a change.
    pub(crate) async fn answer_change(
        &self,
        id: u64,
        state: RequestState,
        reason: Option<Reason>,
    ) -> Result<Option<Answered>> {
        let actor = self.actor.clone();
        let job = move |transaction: &mut Transaction<'_>| {
            let request = transaction.get(&id.to_string())?;
            request.map(|request| answer(transaction, (&actor, reason), request, state)).transpose()
        };
        self.store.write_with(self.urgency, job).await
    }
}

fn answer(
    transaction: &mut Transaction<'_>,
    (actor, reason): (&Actor, Option<Reason>),
    request: ChangeRequest,
    state: RequestState,
) -> Result<Answered> {
    let (directory, id) = (transaction.directory(), request.id);
    let done = |action| Event { reason: reason.map(|it| it.to_string()), ..actor.did(action) };
    actor.must_be(Rank::Officer, &directory)?;
    ensure!(request.is_open(transaction.now), "request {id} is closed");
    if state != RequestState::Approved {
        let (action, word) = if state == RequestState::Denied {
            ("request deny", "is denied")
        } else {
            ("request end", "has ended")
        };
        request.close(transaction, done(action), state);
        return Ok(Answered::Done(Outcome::done(format!("Request {id} {word}."))));
    }
    request.bars(actor, &directory).map_or(Ok(()), |why| Err(anyhow!(why)))?;
    let request = ChangeRequest {
        state,
        approver: Some(actor.clone()),
        until: transaction.now + WAITS_FOR,
        ..request
    };
    if request.person.is_none() {
        transaction.set(SecondOfficer {
            last_request: directory.last_request,
            ..SecondOfficer::default()
        })?;
        request.close(transaction, done("second-officer off"), state);
        return Ok(Answered::Done(Outcome::done("Changes no longer wait for a second officer.")));
    }
    request.keep(transaction, done("request approve"));
    Ok(match request.command.filter(|_| !request.prints_secret) {
        Some(command) => Answered::Approved(request.asker.into(), command),
        None => Answered::Done(Outcome::done(format!(
            "Approved. {} can now run the command again.",
            request.asker.name
        ))),
    })
}
