//! Checks permission, and hands each operation to its function.

use std::sync::Arc;

use anyhow::{Context, Result};
use avouch_policy::Rank;
use avouch_store::{Event, Kind, StoreError, Urgency};
use futures_util::future::BoxFuture;
use serde::Deserialize;
use serde_json::json;

use crate::{
    admin::{call::AdminCall, command::Command, outcome::Outcome},
    approvals::{
        change_answers::Answered,
        second_officer::{Scrutiny, Waiting, Waits},
    },
    directory::deadlines::expire,
    gateway::Gateway,
    officers::actor::{Actor, Denied},
    sync::hold,
};

/// It is boxed, or every crate that awaits it would compile all the operations again.
pub fn execute<'a>(
    gateway: &'a Arc<Gateway>,
    actor: &'a Actor,
    command: Command,
) -> BoxFuture<'a, Result<Outcome>> {
    Box::pin(check_and_run(gateway, actor, command))
}

async fn check_and_run(gateway: &Arc<Gateway>, actor: &Actor, command: Command) -> Result<Outcome> {
    if !command.shuts_out() {
        return run(gateway, actor, command, Urgency::Normal).await;
    }
    let copy = serde_json::to_value(&command)?;
    loop {
        let (store, command) = (&gateway.store, Command::deserialize(&copy)?);
        match run(gateway, actor, command, Urgency::Critical).await {
            Err(error)
                if error.is::<StoreError>() && store.is_full() && store.draw_on_reserve() => {}
            outcome => return outcome,
        }
    }
}

async fn run(
    gateway: &Arc<Gateway>,
    actor: &Actor,
    mut command: Command,
    urgency: Urgency,
) -> Result<Outcome> {
    let store = match actor.is_owner() {
        true => Arc::new(gateway.store.despite_halt()),
        false => gateway.store.clone(),
    };
    let current = store.write_with(urgency, |it| expire(it).map(|()| it.directory()));
    let directory = current.await?;
    let needs = command.needs(actor);
    let rank = actor
        .must_be(needs, &directory)
        .inspect_err(|denied| note_denial(gateway, actor, denied))?;
    if rank == Rank::Member {
        command.confine_to(actor).inspect_err(|denied| note_denial(gateway, actor, denied))?;
    }
    let waits = command.waits();
    let scrutiny =
        (directory.second_officer.is_on && needs >= Rank::Officer && waits != Waits::Never)
            .then(|| Arc::new(Scrutiny { waits, command: json!(command) }));
    let call = AdminCall {
        gateway: gateway.clone(),
        store,
        actor: actor.clone(),
        needs,
        urgency,
        scrutiny,
        directory,
    };
    dispatch(call, command, rank)
        .await
        .or_else(|error| error.downcast().map(|Waiting(outcome)| *outcome))
}

async fn dispatch(call: AdminCall, command: Command, rank: Rank) -> Result<Outcome> {
    match command {
        Command::Me => Ok(call.me(rank)),
        Command::Console => call.sign_in_link().await,
        Command::Overview(question) => call.overview(question).await,
        Command::User(command) => call.user(command).await,
        Command::Group(command) => call.group(command).await,
        Command::Sync(options)
            if options.is_for_held_locks() && hold::held(&call.directory).next().is_some() =>
        {
            let mut outcome = call.lock_held(options.is_dry_run()).await?;
            if call.gateway.settings.ldap.is_some() {
                outcome.notes.push("That was for SCIM alone. Once none of its locks is held, this syncs with LDAP.".into());
            }
            Ok(outcome)
        }
        Command::Sync(options) => call.sync(options).await,
        Command::Request(command) => match call.request(command, rank).await? {
            Answered::Done(outcome) => Ok(outcome),
            Answered::Approved(asker, command) => {
                let made = execute(&call.gateway, &asker, Command::deserialize(command)?).await;
                made.context("the request is approved, but its change could not be made")
            }
        },
        Command::Source(command) => call.source(command).await,
        Command::Access(command) => call.access(command).await,
        Command::Emergency(command) => call.emergency(command).await,
        Command::Host(command) => call.host(command).await,
        Command::Rule(command) => call.rule(command).await,
        Command::Role(command) => call.role(command).await,
        Command::Token(command) => call.token(command).await,
        Command::Directory(command) => call.bulk(command).await,
        Command::Explain(question) => question.answer(&call).await,
        Command::Password(command) => call.password(command).await,
        Command::Code(command) => call.code(command).await,
        Command::Limit(command) => call.limit(command).await,
        Command::Pki(command) => call.pki(command).await,
        Command::Alert(command) => call.alert(command).await,
        Command::Gateway(command) => call.gateways(command).await,
        Command::Audit(query) => call.audit(query).await,
    }
}

pub(crate) fn note_denial(gateway: &Gateway, actor: &Actor, Denied(reason): &Denied) {
    let (person, origin) = (actor.person().cloned(), actor.origin());
    gateway.refusal_counter.count(Event {
        person,
        origin,
        ..Event::of(Kind::Refused).because(*reason)
    });
}

impl AdminCall {
    pub(crate) fn me(&self, rank: Rank) -> Outcome {
        let row = json!({
            "name": self.actor.name, "person": self.actor.person(), "origin": self.actor.origin(),
            "role": rank.min(Rank::Officer), "gateway": self.gateway.member.name,
        });
        Outcome::fields("name role gateway", row)
    }
}
