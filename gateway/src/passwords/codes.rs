//! One-time codes: enrolling an app, and confirming that a person is present in a login.

use avouch_limiter::Checker;
use avouch_password::totp;
use avouch_policy::decision;
use avouch_protocol::{
    Account, Bytes, Digest, Fixed, Id, PersonId, Refusal, Span, Timestamp,
    report::Subject,
    secrets::{Password, Step, Verdict, Within},
};
use avouch_store::{Event, Kind, StoreError, state};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::{
    passwords::{
        guess::Found,
        records::{Codes, LONGEST_CONFIRMATION},
    },
    serve::agents::call::{AgentCall, CallError},
};

const TIME_TO_SCAN: Span = Span::minutes(10);

const WRONG: Found = (Ok(Verdict::Wrong), Some("wrong-code"));

#[derive(Serialize, Deserialize)]
struct Confirmed(Timestamp);
state!(Confirmed = "confirmed");

impl AgentCall<'_, '_> {
    pub(crate) fn check_code(
        &mut self,
        turn: Id,
        within: Within,
        step: Step,
    ) -> Result<Result<Verdict, Refusal>, CallError> {
        let open = self.claim_turn(turn)?;
        let (Subject::Account(account), Checker::Code) =
            (&open.attempt.subject, open.turn.guess.checker)
        else {
            return Err(Refusal::NoLink.into());
        };
        let person = &decision::vouching_link(self.directory, account, self.host)?.person;
        decision::standing(self.directory, person)?;
        let about = self.describe_attempt(&open.attempt, Kind::Password);
        let found = match step {
            Step::Confirm { code } => self.confirm((person, account), &code, within, about)?,
            Step::Enrol { proof } => self.enrol(person, &proof, about)?,
            _ => return Err(Refusal::Unsupported.into()),
        };
        self.end_check(turn, found)
    }

    fn confirm(
        &mut self,
        who: (&PersonId, &Account),
        code: &Password,
        within: Within,
        about: Event,
    ) -> Result<Found, CallError> {
        let key = self.confirmation_key(who, within.login.ok_or(Refusal::NoLogin)?);
        if !self.has_codes(who.0)? {
            return Ok((Err(Refusal::NoCodes), Some(Refusal::NoCodes.code())));
        }
        if !self.spend_code(who.0, code)? {
            return Ok(WRONG);
        }
        let now = self.transaction.now;
        self.transaction.put(&key, &Confirmed(now), now + LONGEST_CONFIRMATION);
        self.transaction.record(Event { action: Some("confirm".into()), ..about });
        Ok((Ok(Verdict::Done), None))
    }

    /// How long ago the person typed a code in this very login.
    pub(crate) fn confirmed_ago(
        &mut self,
        who: (&PersonId, &Account),
        login: Id,
    ) -> Result<Option<Span>, StoreError> {
        let confirmed = self.transaction.get(&self.confirmation_key(who, login))?;
        Ok(confirmed.map(|Confirmed(time)| self.transaction.now - time))
    }

    fn enrol(
        &mut self,
        person: &PersonId,
        proof: &Password,
        about: Event,
    ) -> Result<Found, CallError> {
        let (is_current, now) = (self.spend_code(person, proof)?, self.transaction.now);
        let mut codes: Codes = self.transaction.get(person.as_str())?.unwrap_or_default();
        let token = Digest::of(&[proof.text().trim().as_bytes()]);
        let next = codes.next.clone().filter(|(_, end)| *end > now).map(|(sealed, _)| sealed);

        let verdict =
            if is_current || codes.invitation.take_if(|it| it.0 == token && it.1 > now).is_some() {
                let secret = Zeroizing::new(Fixed::<20>::random().0.to_vec());
                let uri = Password::new(totp::uri(&secret, person.as_str()))?;
                codes.next = Some((
                    avouch_pki::seal(&self.gateway.store.key(&key_label(person)), secret).into(),
                    now + TIME_TO_SCAN,
                ));
                Verdict::NewSecret { uri }
            } else if let Some(last_step) = self.step_of(person, next.as_ref(), proof, 0) {
                codes = Codes { secret: next, last_step, ..Codes::default() };
                self.transaction.record(Event { action: Some("enroll codes".into()), ..about });
                Verdict::Done
            } else {
                return Ok(WRONG);
            };
        self.transaction.put(person.as_str(), &codes, Timestamp::MAX);
        Ok((Ok(verdict), None))
    }

    pub(crate) fn has_codes(&mut self, person: &PersonId) -> Result<bool, StoreError> {
        Ok(self
            .transaction
            .get::<Codes>(person.as_str())?
            .is_some_and(|codes| codes.secret.is_some()))
    }

    /// The store's one order makes each code good once across all gateways.
    pub(crate) fn spend_code(
        &mut self,
        person: &PersonId,
        code: &Password,
    ) -> Result<bool, StoreError> {
        let codes: Codes = self.transaction.get(person.as_str())?.unwrap_or_default();
        let Some(last_step) = self.step_of(person, codes.secret.as_ref(), code, codes.last_step)
        else {
            return Ok(false);
        };
        self.transaction.put(person.as_str(), &Codes { last_step, ..codes }, Timestamp::MAX);
        Ok(true)
    }

    fn step_of(
        &self,
        person: &PersonId,
        sealed: Option<&Bytes>,
        code: &Password,
        last: u64,
    ) -> Option<u64> {
        totp::step_of(
            &self.gateway.store.unseal(&key_label(person), sealed?)?,
            code,
            self.transaction.now,
            last,
        )
    }

    fn confirmation_key(&self, (person, account): (&PersonId, &Account), login: Id) -> String {
        format!("{}\n{}\n{login}\n{person}", self.host.id, account.uid)
    }
}

fn key_label(person: &PersonId) -> String {
    format!("avouch codes 1\n{person}")
}
