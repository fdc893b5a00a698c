//! Replaces `master.key` while the gateways run.
//!
//! First every gateway has the new key on disk beside the old, where a start tries both. Then one
//! commit seals the keyring under it. Then each gateway puts it in the old one's place, and the rows
//! are sealed anew. So a crash at any step leaves a key that opens the store.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use avouch_pki::{Delivery, Keyring, ReceivingKey};
use avouch_protocol::{Digest, Fixed, HostName, Secret, Span, files};
use avouch_store::{Event, Resealing, StoreError, Transaction, Urgency, state};
use serde::{Deserialize, Serialize};
use tokio::time::sleep;

use crate::{
    gateway::Gateway,
    lifecycle::folder::{key_credentials, read_master_key, write_master_key},
    officers::actor::Actor,
    passwords::records::PasswordSite,
};

const LOOK_EVERY: Duration = Duration::from_millis(200);
const PATIENCE: Duration = Duration::from_secs(15);

pub(crate) struct Replacement {
    pub key: Secret,
    /// The operator has it in a file, and so can give it to systemd.
    pub is_given: bool,
    /// The old one is in other hands. The thief could pose as a gateway, so the new one is not sent.
    pub is_stolen: bool,
    /// The other gateways that must have it first.
    pub others: BTreeSet<HostName>,
}

/// The one replacement that is under way. A later one takes its place.
#[derive(Serialize, Deserialize)]
struct Handover {
    /// Tells the new key, and gives nothing of it away.
    check: Digest,
    is_given: bool,
    gateways: BTreeMap<HostName, Progress>,
}
state!(Handover = "key handover");

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Progress {
    Asks(Fixed<32>),
    Sent(Fixed<32>, Delivery),
    Has,
    Cannot(String),
}

/// Stored from the switch until what the thief may have forged has been voided.
#[derive(Serialize, Deserialize)]
struct Theft;
state!(Theft = "theft");

fn check_of(key: &Secret) -> Digest {
    key.digest(b"avouch key check 1")
}

impl Handover {
    fn keep(&self, transaction: &mut Transaction<'_>) {
        transaction.put("", self, transaction.now + Span::minutes(2));
    }

    fn of(transaction: &mut Transaction<'_>, check: Digest) -> Result<Self> {
        let current = transaction.get::<Self>("")?.filter(|it| it.check == check);
        current.context("another `avouch gateway rotate-key` has begun")
    }
}

/// Returns once the old key opens nothing that is stored.
pub(crate) async fn replace(gateway: &Gateway, actor: &Actor, new: Replacement) -> Result<()> {
    let (store, check) = (&gateway.store, check_of(&new.key));
    ensure!(check != check_of(store.directory().master()), "that is the key which is in use");
    let handover = Handover { check, is_given: new.is_given, gateways: BTreeMap::new() };
    let begin = move |transaction: &mut Transaction<'_>| {
        handover.keep(transaction);
        anyhow::Ok(())
    };
    store.write(begin).await?;
    let (new, start) = (Arc::new(new), Instant::now());
    let handed = async {
        keep_beside(gateway, &new.key, new.is_given)?;
        loop {
            let new = new.clone();
            let waiting = store.write(move |it| send(it, &new)).await?;
            let Some(name) = waiting else { return Ok(()) };
            ensure!(start.elapsed() < PATIENCE, "{name} has not taken the new key");
            sleep(LOOK_EVERY / 2).await;
        }
    };
    handed.await.context("the key is still the old one")?;
    let event = Event {
        after: Some(serde_json::json!({ "key_check": check })),
        ..actor.did("gateway rotate-key")
    };
    let switch = move |transaction: &mut Transaction<'_>| {
        Handover::of(transaction, check)?;
        transaction.delete::<Handover>("");
        // So each password moves under the new secret at its next use.
        let site = PasswordSite::of(transaction)?;
        PasswordSite { key_version: site.key_version + 1, ..site }.keep(transaction);
        transaction.record(event);
        if new.is_stolen {
            transaction.put("", &Theft, avouch_protocol::Timestamp::MAX);
        }
        anyhow::Ok(transaction.replace_master(&new.key)?)
    };
    store.write(switch).await?;
    put_in_place(gateway)?;
    reseal_rows(gateway).await.context("the key is new, and a running gateway will finish the rest")
}

/// Answers those that ask for the key, and names one that has yet to keep it.
fn send(transaction: &mut Transaction<'_>, new: &Replacement) -> Result<Option<HostName>> {
    let (mut handover, mut waiting) = (Handover::of(transaction, check_of(&new.key))?, None);
    for name in &new.others {
        match handover.gateways.get(name) {
            Some(Progress::Has) => continue,
            Some(Progress::Cannot(why)) => bail!("{name} cannot keep the new key: {why}"),
            Some(Progress::Asks(_)) if new.is_stolen => {
                bail!(
                    "{name} lacks the new key; put a copy beside its master.key, as master.key.new"
                )
            }
            Some(Progress::Asks(receiver)) => {
                let delivery =
                    Delivery::of(&new.key, receiver).context("a gateway gave a bad key")?;
                handover.gateways.insert(name.clone(), Progress::Sent(*receiver, delivery));
                handover.keep(transaction);
            }
            Some(Progress::Sent(..)) | None => {}
        }
        waiting = Some(name.clone());
    }
    Ok(waiting)
}

/// A running gateway's part in a replacement, whoever began it and whether or not they are still there.
pub(crate) async fn follow(gateway: Arc<Gateway>) {
    let (mut receiving, mut in_place) = (None, None);
    loop {
        let step = async {
            let check = Some(check_of(gateway.store.directory().master()));
            if in_place != check {
                in_place = put_in_place(&gateway).map(|()| check)?;
            }
            if gateway.store.lately::<Handover>("")?.is_some() {
                receive(&gateway, &mut receiving).await?;
            }
            reseal_rows(&gateway).await
        };
        let result = step.await.map_err(|error| format!("{error:#}"));
        let pause = if result.is_ok() { LOOK_EVERY } else { 25 * LOOK_EVERY };
        gateway.note_chore("replacing master.key", result);
        sleep(pause).await;
    }
}

async fn receive(gateway: &Gateway, receiving: &mut Option<ReceivingKey>) -> Result<()> {
    let Some(Handover { check, is_given, gateways }) = gateway.store.get(String::new()).await?
    else {
        return Ok(());
    };
    let (name, own) = (gateway.member.name.clone(), receiving.as_ref().map(|it| it.public));
    let on_disk =
        || gateway.folder.opener().ok()?.masters.into_iter().find(|it| check_of(it) == check);
    let key = match gateways.get(&name) {
        Some(Progress::Has | Progress::Cannot(_)) => return Ok(()),
        Some(Progress::Asks(receiver)) if own == Some(*receiver) => return Ok(()),
        Some(Progress::Sent(receiver, delivery)) if own == Some(*receiver) => {
            receiving.take().and_then(|it| it.open(delivery)).filter(|it| check_of(it) == check)
        }
        _ => on_disk(),
    };
    let progress = match key.map(|key| keep_beside(gateway, &key, is_given)) {
        Some(Ok(())) => Progress::Has,
        Some(Err(error)) => Progress::Cannot(format!("{error:#}")),
        None => Progress::Asks(receiving.insert(ReceivingKey::generate()).public),
    };
    let note = move |transaction: &mut Transaction<'_>| {
        if let Ok(mut handover) = Handover::of(transaction, check) {
            handover.gateways.insert(name, progress);
            handover.keep(transaction);
        }
        Ok(())
    };
    gateway.store.write(note).await
}

fn keep_beside(gateway: &Gateway, key: &Secret, is_given: bool) -> Result<()> {
    match key_credentials() {
        Some(_) => ensure!(
            is_given,
            "its key is a systemd credential, so give the new one with --key-file"
        ),
        None => {
            // An earlier replacement may have just taken effect.
            put_in_place(gateway)?;
            write_master_key(&gateway.folder.next_key(), key)?;
        }
    }
    gateway.store.expect_master(key.clone());
    Ok(())
}

/// Makes `master.key` the key that is in force. The one before it is kept for older backups.
fn put_in_place(gateway: &Gateway) -> Result<()> {
    let (folder, _one_at_a_time) = (&gateway.folder, gateway.key_files.lock());
    if key_credentials().is_some() {
        return Ok(());
    }
    let (master, kept) =
        (gateway.store.directory().master().clone(), read_master_key(&folder.master_key())?);
    if check_of(&kept) != check_of(&master) {
        write_master_key(&folder.former_key(), &kept)?;
        write_master_key(&folder.master_key(), &master)?;
    }
    if read_master_key(&folder.next_key()).is_ok_and(|next| check_of(&next) == check_of(&master)) {
        files::remove(&folder.next_key())?;
    }
    Ok(())
}

/// Seals every row under the newest secret, and then has no other count.
async fn reseal_rows(gateway: &Gateway) -> Result<()> {
    let trusted =
        |keyring: &Keyring| Vec::from_iter(keyring.secrets.trusted().map(|(number, _)| number));
    let (store, before) = (&gateway.store, trusted(&gateway.store.directory().keyring));
    if before.len() == 1 {
        return Ok(());
    }
    let mut next = Some(Resealing::default());
    while let Some(from) = next {
        next = store.write_with(Urgency::Low, move |it| it.reseal(from)).await?;
    }
    let retire = move |transaction: &mut Transaction<'_>| -> Result<(), StoreError> {
        let mut keyring = Keyring::clone(&transaction.directory().keyring);
        if trusted(&keyring) != before {
            return Ok(());
        }
        if transaction.get::<Theft>("")?.is_some() {
            transaction.delete::<Theft>("");
            crate::cluster::recovery::void_after_theft(transaction)?;
        }
        keyring.secrets.trust_only_the_newest();
        transaction.set_keyring(&keyring)
    };
    Ok(store.write(retire).await?)
}
