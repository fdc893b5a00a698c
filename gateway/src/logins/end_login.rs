//! `avouch user end-login`.

use avouch_api::{Done, Outcome, Perform, UserEndLogin, Why};
use avouch_policy::Review;
use avouch_protocol::{Refusal, view::Ending};
use avouch_store::{Event, Kind};

use crate::{
    admin::call::{AdminCall, Change},
    directory::consequences::Consequences,
    error::{Error, Result},
    hosts::presence::LoginList,
    logins::live::{self, LocalLogin},
};

impl Perform<UserEndLogin, Error> for AdminCall {
    async fn perform(&self, UserEndLogin { id, why }: UserEndLogin) -> Result<Done> {
        self.change(move |change| end_login(change, id, why)).await
    }
}

fn end_login(change: &mut Change<'_, '_>, id: u64, why: Why) -> Result<Done> {
    let none =
        || Error::NotFound(format!("no live login has the ID {id}; see `avouch user logins`"));
    let login =
        change.transaction.event(id)?.filter(|it| it.kind == Kind::Login).ok_or_else(none)?;
    let host = login.host.as_ref().and_then(|name| change.directory.hosts.get(name));
    let host = host.filter(|host| host.revoked.is_none()).ok_or_else(none)?;
    let is_live = match login.session {
        Some(it) => change.transaction.get::<LocalLogin>(&LocalLogin::key(host.id, it))?.is_some(),
        None => {
            let listed = change.transaction.get::<LoginList>(&host.id.to_string())?;
            listed.is_some_and(|LoginList(logins)| {
                logins.items.iter().any(|login| login.event == Some(id))
            }) || live::find(change.transaction, id)?.is_some()
        }
    };
    if !is_live {
        return Err(none());
    }
    if !change.directory.is_ending(id) {
        let reason = why.reason.as_ref().map(ToString::to_string);
        let event = change.actor.did("user end-login").about(&login);
        change.transaction.record(Event { cause: Some(id), reason, ..event });
        let ending = Ending { login: id, session: login.session, reason: Refusal::EndedByOfficer };
        live::end(change.transaction, host.id, vec![ending])?;
    }
    let (directory, options) = (change.transaction.directory(), why.into());
    let review = Review::of(&directory, live::all(change.transaction)?);
    let mut consequences = Consequences::of(&review);
    live::end_failed(review, change.transaction, &change.actor.did("login end"))?;
    consequences.logins += 1;
    let outcome = Outcome::done(format!("{} is told to end login {id}.", host.name));
    Ok(consequences.added_to(outcome, &options))
}
