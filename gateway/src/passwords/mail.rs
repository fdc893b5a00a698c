//! Tells people by mail what has happened to their passwords.

use std::time::Duration;

use avouch_protocol::PersonId;
use tokio::time::timeout;

use crate::{
    admin::call::AdminCall,
    alerts::letters::{Letter, Letters, Progress},
    error::Result,
};

/// An officer waits no longer for the mail server. The letter goes on waiting.
const PATIENCE: Duration = Duration::from_secs(5);

/// The change that it tells of is to post it. `words` are its subject and its text.
pub(crate) fn write_letter(
    call: &AdminCall,
    person: &PersonId,
    words: (&str, &str),
    is_secret: bool,
) -> Result<Letter, String> {
    let unsent = |why| format!("{person} was not told by mail: {why}.");
    let contact = call.directory.people.get(person).and_then(|it| it.details.contact.clone());
    let contact = contact.ok_or_else(|| unsent("they have no contact"))?;
    if call.gateway.settings.alerts.smtp.is_empty() {
        return Err(unsent("gateway.toml names no mail server"));
    }
    Ok(Letter::new(&call.store, (person.clone(), contact), words, is_secret))
}

pub(crate) async fn try_to_send(call: &AdminCall, letter: Letter) -> Progress {
    let Some(server) = call.gateway.settings.alerts.smtp.first() else {
        return Progress::Waiting(None);
    };
    let letters = Letters::new(call.gateway.courier(), server.clone());
    let sending = tokio::spawn(async move { letters.send(&letter).await });
    let ended = timeout(PATIENCE, sending).await.ok().and_then(|it| it.ok()?.ok());
    ended.unwrap_or(Progress::Waiting(None))
}

/// What an officer should know of a letter that has not gone.
pub(crate) fn remark(person: &PersonId, progress: &Progress) -> Option<String> {
    let waits = format!("The mail to {person} waits in the outbox");
    match progress {
        Progress::Sent => None,
        Progress::Waiting(None) => Some(format!("{waits}; see `avouch alert sinks`.")),
        Progress::Waiting(Some(why)) => Some(format!("{waits} ({why}); see `avouch alert sinks`.")),
        Progress::SetAside(why) => Some(format!("{person} was not told by mail: {why}.")),
    }
}
