//! Mail for one person, about their password. It is stored with the change that it tells of, and
//! stays there, sealed, until the mail server has taken it.

use std::{sync::Arc, time::Duration};

use avouch_policy::Contact;
use avouch_protocol::{Bytes, Id, PersonId, Span, Timestamp};
use avouch_store::{Event, Store, StoreError, Transaction, state};
use serde::{Deserialize, Serialize};
use tokio::time::sleep;
use zeroize::Zeroizing;

use crate::alerts::{
    courier::Courier,
    cursor::{Cursor, LEASE},
    failure::{Failure, FailureKind},
    outbox::RETRY,
    smtp::Smtp,
};

/// What the letters are called where sinks are listed, and the key of their cursor.
pub(crate) const NAME: &str = "mail to people";

/// RFC 5321, section 4.5.4.1.
const GIVE_UP_AFTER: Span = Span::days(5);

const SHORTEST_PAUSE: Duration = Duration::from_secs(1);

/// A newer one of the same person and subject takes its place.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Letter {
    id: Id,
    person: PersonId,
    to: Contact,
    subject: String,
    sealed: Bytes,
    /// It may travel only over TLS.
    is_secret: bool,
    written: Timestamp,
    /// Some gateway is sending it until then.
    lease: Timestamp,
}
state!(Letter = "letter");

const KEY_LABEL: &str = "avouch letters 1";

impl Letter {
    pub(crate) fn new(
        store: &Store,
        (person, to): (PersonId, Contact),
        (subject, text): (&str, &str),
        is_secret: bool,
    ) -> Self {
        let sealed = avouch_pki::seal(&store.key(KEY_LABEL), text.as_bytes().to_vec().into());
        let (id, subject, sealed) = (Id::random(), subject.into(), sealed.into());
        let (written, lease) = Default::default();
        Self { id, person, to, subject, sealed, is_secret, written, lease }
    }

    pub(crate) fn post(&self, transaction: &mut Transaction<'_>) {
        transaction.put(
            &self.key(),
            &Self { written: transaction.now, ..self.clone() },
            Timestamp::MAX,
        );
    }

    fn key(&self) -> String {
        format!("{}\n{}", self.person, self.subject)
    }

    /// As it is stored, unless it has gone.
    fn stored(&self, transaction: &mut Transaction<'_>) -> Result<Option<Self>, StoreError> {
        Ok(transaction.get::<Self>(&self.key())?.filter(|stored| stored.id == self.id))
    }
}

/// What has become of a letter.
pub(crate) enum Progress {
    Sent,
    /// It is being sent, or for this reason will be tried again.
    Waiting(Option<Failure>),
    SetAside(Failure),
}

#[derive(Clone)]
pub(crate) struct Letters {
    courier: Courier,
    server: Arc<Smtp>,
}

impl Letters {
    pub(crate) fn new(courier: Courier, server: Arc<Smtp>) -> Self {
        Self { courier, server }
    }

    /// Each letter comes with an event.
    pub(crate) async fn run(self) {
        let (mut events, mut retry) = (self.courier.store.watch_events(), SHORTEST_PAUSE);
        loop {
            events.mark_unchanged();
            let is_done = self.send_all().await.unwrap_or(false);
            retry = if is_done { SHORTEST_PAUSE } else { RETRY.1.min(2 * retry) };
            sleep(retry).await;
            if is_done && events.changed().await.is_err() {
                return;
            }
        }
    }

    /// Returns whether none is left.
    async fn send_all(&self) -> Result<bool, StoreError> {
        let (mut letters, mut is_done) = (Vec::new(), true);
        self.courier.store.scan(|_, letter: Letter| letters.push(letter)).await?;
        for letter in letters {
            match self.send(&letter).await? {
                Progress::Waiting(Some(why)) if why.kind == FailureKind::Unreachable => {
                    return Ok(false);
                }
                Progress::Waiting(_) => is_done = false,
                Progress::Sent | Progress::SetAside(_) => {}
            }
        }
        Ok(is_done)
    }

    /// One try at a letter that has been posted.
    pub(crate) async fn send(&self, letter: &Letter) -> Result<Progress, StoreError> {
        if !self.lease(letter, false).await? {
            return Ok(Progress::Waiting(None));
        }
        let (this, copy) = (self.clone(), letter.clone());
        let result =
            self.courier.carry(move || this.mail(&copy), || self.lease(letter, true)).await;
        let letter = letter.clone();
        self.courier.store.write(move |it| settle(it, &letter, result)).await
    }

    async fn lease(&self, letter: &Letter, is_ours: bool) -> Result<bool, StoreError> {
        let letter = letter.clone();
        let job = move |transaction: &mut Transaction<'_>| {
            let now = transaction.now;
            let free = letter.stored(transaction)?.filter(|it| is_ours || it.lease <= now);
            let leased = free.map(|it| Letter { lease: now + LEASE, ..it });
            Ok(leased.inspect(|it| transaction.put(&it.key(), it, Timestamp::MAX)).is_some())
        };
        self.courier.store.write(job).await
    }

    fn mail(&self, letter: &Letter) -> Result<(), Failure> {
        let refused = |why| Failure::new(FailureKind::Refused, why);
        if letter.is_secret && !self.server.is_encrypted() {
            return Err(refused("a password needs TLS"));
        }
        let text = self.courier.store.unseal(KEY_LABEL, &letter.sealed);
        let text = text.ok_or_else(|| refused("the letter is damaged"))?;
        let text = Zeroizing::new(String::from_utf8_lossy(&text).into_owned());
        let to =
            letter.to.as_str().parse().map_err(|_| refused("mail cannot go to that address"))?;
        let gateway = &self.courier.gateway;
        self.server.send_to(to, gateway, (&letter.id.to_string(), &letter.subject), &text)
    }
}

fn settle(
    transaction: &mut Transaction<'_>,
    letter: &Letter,
    result: Result<(), Failure>,
) -> Result<Progress, StoreError> {
    let mut cursor: Cursor = transaction.get(NAME)?.unwrap_or_default();
    let (stored, now) = (letter.stored(transaction)?, transaction.now);
    let is_old = stored.as_ref().is_some_and(|it| now - it.written > GIVE_UP_AFTER);
    cursor.note(&result, now);
    let progress = match result {
        Ok(()) => Progress::Sent,
        Err(why) if why.kind == FailureKind::Refused || is_old => {
            let lost = Event { person: Some(letter.person.clone()), ..Event::default() };
            let whose = format!("the mail address of {}", letter.person);
            cursor.set_aside(transaction, (&whose, &why.to_string()), lost, true);
            Progress::SetAside(why)
        }
        Err(why) => Progress::Waiting(Some(why)),
    };
    match (stored, &progress) {
        (Some(it), Progress::Waiting(_)) => {
            transaction.put(&it.key(), &Letter { lease: now, ..it.clone() }, Timestamp::MAX)
        }
        (Some(it), _) => transaction.delete::<Letter>(&it.key()),
        (None, _) => {}
    }
    transaction.put(NAME, &cursor, Timestamp::MAX);
    Ok(progress)
}
