//! Moves a rotation of the authorities on as soon as no host would be left behind.

use avouch_api::Authorities;
use avouch_pki::{Keyring, Stage};
use avouch_policy::{Host, Hosts};
use avouch_protocol::{Span, Timestamp};
use avouch_store::{Event, Kind, Snapshot, StoreError, Transaction, state};
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::{error::Result, settings::Settings};

/// Authorities are replaced, or an officer is told to do so, this long before they expire.
pub(crate) const NOTICE: Span = Span::days(90);

/// Time for every gateway to learn of authorities before any certificate depends on them.
const SHORTEST_STAGE: Span = Span::seconds(2);

/// When the last host renewed. Kept under the number of the generation.
#[derive(Serialize, Deserialize)]
struct AllRenewed(Timestamp);
state!(AllRenewed = "all renewed");

/// The hosts that the current stage waits for. One past its grace can never come back.
pub(crate) fn holding_up<'a>(
    directory: &'a Snapshot,
    settings: &'a Settings,
    now: Timestamp,
) -> impl Iterator<Item = &'a Host> {
    let (stage, trust) = (directory.keyring.stage(), directory.keyring.trust());
    let is_behind = move |host: &&Host| match stage {
        Some((Stage::Announce, _)) => host.trusts < trust.newest,
        Some((Stage::Reissue, _)) => host.generation < trust.signing,
        None => false,
    };
    let hosts = directory.hosts_among(&Hosts::All).filter(is_behind);
    hosts.filter(move |host| host.expires + settings.renewal_grace >= now)
}

pub(crate) fn tend(
    transaction: &mut Transaction<'_>,
    settings: &Settings,
) -> Result<(), StoreError> {
    let (directory, now) = (transaction.directory(), transaction.now);
    let mut keyring = Keyring::clone(&directory.keyring);
    match keyring.stage() {
        None if is_due(&keyring, now) => keyring.begin_rotation(None, None, now)?,
        None => return Ok(()),
        Some((_, since)) if now - since < SHORTEST_STAGE => return Ok(()),
        Some(_) if holding_up(&directory, settings, now).next().is_some() => return Ok(()),
        Some((Stage::Reissue, _)) if !has_overlapped(transaction, settings)? => return Ok(()),
        Some(_) => keyring.advance_rotation(now),
    }
    transaction.set_keyring(&keyring)?;
    transaction.record(Event {
        actor: Some("avouch".into()),
        action: Some("pki rotate".into()),
        before: Some(json!(describe(&directory.keyring))),
        after: Some(json!(describe(&keyring))),
        ..Event::of(Kind::Admin)
    });
    Ok(())
}

/// No authority outlasts its root, so near the root's own end a rotation would gain nothing.
fn is_due(keyring: &Keyring, now: Timestamp) -> bool {
    keyring.issuing_expires() - now < NOTICE
        && keyring.issuing_expires() < keyring.root_expires()
        && keyring.root_key().is_some()
}

/// Tickets and ssh handshakes that the old authorities signed for may still be on their way.
fn has_overlapped(
    transaction: &mut Transaction<'_>,
    settings: &Settings,
) -> Result<bool, StoreError> {
    let (key, now) = (transaction.directory().keyring.trust().signing.to_string(), transaction.now);
    if let Some(AllRenewed(since)) = transaction.get(&key)? {
        return Ok(now - since >= settings.rotation_overlap);
    }
    transaction.put(&key, &AllRenewed(now), now + settings.rotation_overlap + Span::days(1));
    Ok(false)
}

/// What is public of the authorities.
pub(crate) fn describe(keyring: &Keyring) -> Authorities {
    let stage = keyring.stage().map(|(stage, _)| match stage {
        Stage::Announce => "announce",
        Stage::Reissue => "reissue",
    });
    Authorities {
        generation: keyring.trust().signing,
        stage: stage.map(Into::into),
        issuing_expires: keyring.issuing_expires(),
        root: keyring.pin(),
        root_expires: keyring.root_expires(),
        root_key: if keyring.root_key().is_some() { "online" } else { "offline" }.into(),
    }
}
