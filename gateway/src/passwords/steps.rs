//! Passwords and one-time codes that the gateway checks itself.

use std::sync::Arc;

use avouch_policy::{Host, Way, direct};
use avouch_protocol::{
    Account, PersonId, Refusal, Span, Timestamp,
    report::Method,
    secrets::{Step, Verdict, Within},
    wire::{Reply, Steps},
};
use avouch_store::StoreError;

use crate::{
    gateway::Gateway,
    passwords::{change::change_password, guess::check_guess, records::PasswordEntry},
    serve::agents::call::{AgentCall, CallError, Queueing, in_transaction},
};

const FRESH_LOGIN: Span = Span::minutes(15);

pub(crate) async fn take_step(
    gateway: &Arc<Gateway>,
    host: &Host,
    steps: Steps,
) -> Result<Reply, Refusal> {
    let Steps { account, turn, within, step } = steps;
    let verdict = match (step, turn, account) {
        (step, Some(turn), _) if step.is_guess() => {
            check_guess(gateway, host, turn, within, step).await
        }
        (Step::Inquire, _, Some(account)) => {
            in_transaction(gateway, host, Queueing::NORMAL, move |call| call.inquire(&account))
                .await
        }
        (Step::Offer { permit }, _, Some(account)) => {
            in_transaction(gateway, host, Queueing::NORMAL, move |call| {
                call.offer(permit, &account)
            })
            .await
        }
        (Step::Change { permit, password }, _, Some(account)) => {
            change_password(gateway, host, permit, account, password).await
        }
        _ => Err(Refusal::Unsupported),
    };
    verdict.map(Reply::Verdict)
}

impl<'a> AgentCall<'a, '_> {
    /// The person whose password at the gateway opens this account, if one does.
    pub(crate) fn password_holder(
        &mut self,
        account: &Account,
    ) -> Result<Option<(&'a PersonId, PasswordEntry)>, StoreError> {
        let link = direct::link_for(self.directory, Way::Password, account, self.host);
        let Some(person) = link.map(|link| &link.person) else { return Ok(None) };
        Ok(PasswordEntry::of(self.transaction, person)?.map(|entry| (person, entry)))
    }

    fn inquire(&mut self, account: &Account) -> Result<Verdict, CallError> {
        let holder = self.password_holder(account)?;
        Ok(holder.map_or(Verdict::NotOurs, |(_, entry)| Verdict::Ours {
            needs_old: entry.stored.is_some(),
        }))
    }

    /// Whether the caller runs in a login that was forwarded for this person, lately and after
    /// their password was `set`. A host could name any login that it has ever had.
    pub(super) fn was_forwarded(
        &mut self,
        within: Within,
        person: &PersonId,
        set: Timestamp,
    ) -> Result<bool, CallError> {
        let earliest = set.max(self.transaction.now - FRESH_LOGIN);
        let login = self.own_login(within.via)?.filter(|login| login.time >= earliest);
        // A host that has seen a sign-in's public key can claim a login by it at any time.
        Ok(login.is_some_and(|login| {
            login.origin.is_some()
                && login.method != Some(Method::SignIn)
                && login.person.as_ref() == Some(person)
        }))
    }
}
