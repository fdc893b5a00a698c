//! `avouch user end-login`.

use anyhow::{Context, Result, ensure};
use avouch_policy::Review;
use avouch_protocol::{Refusal, view::Ending};
use avouch_store::{Event, Kind};

use crate::{
    admin::{call::Change, options::Why, outcome::Outcome},
    directory::consequences::Consequences,
    hosts::presence::LoginList,
    logins::live::{self, LocalLogin},
};

impl Change<'_, '_> {
    pub(crate) fn end_login(&mut self, id: u64, why: Why) -> Result<Outcome> {
        let none = || format!("no live login has the ID {id}; see `avouch user logins`");
        let login =
            self.transaction.event(id)?.filter(|it| it.kind == Kind::Login).with_context(none)?;
        let host = login.host.as_ref().and_then(|name| self.directory.hosts.get(name));
        let host = host.filter(|host| host.revoked.is_none()).with_context(none)?;
        let is_live = match login.session {
            Some(it) => {
                self.transaction.get::<LocalLogin>(&LocalLogin::key(host.id, it))?.is_some()
            }
            None => {
                let listed = self.transaction.get::<LoginList>(&host.id.to_string())?;
                listed.is_some_and(|LoginList(logins)| {
                    logins.items.iter().any(|login| login.event == Some(id))
                }) || live::find(self.transaction, id)?.is_some()
            }
        };
        ensure!(is_live, none());
        if !self.directory.is_ending(id) {
            let reason = why.reason.as_ref().map(ToString::to_string);
            let event = self.actor.did("user end-login").about(&login);
            self.transaction.record(Event { cause: Some(id), reason, ..event });
            let ending =
                Ending { login: id, session: login.session, reason: Refusal::EndedByOfficer };
            live::end(self.transaction, host.id, vec![ending])?;
        }
        let (directory, options) = (self.transaction.directory(), why.into());
        let review = Review::of(&directory, live::all(self.transaction)?);
        let mut consequences = Consequences::of(&review);
        live::end_failed(review, self.transaction, &self.actor.did("login end"))?;
        consequences.logins += 1;
        let outcome = Outcome::done(format!("{} is told to end login {id}.", host.name));
        Ok(consequences.added_to(outcome, &options))
    }
}
