//! `avouch pki`: the authorities. The command line reads and writes the root key's files.

use avouch_api::{
    Done, Layout, Outcome, Perform, PkiAdvance, PkiExportRoot, PkiRotate, PkiRotateWithRoot,
    PkiRow, PkiStatus, PkiTakeRootOffline, RootKeyRow,
};
use avouch_pki::{Keyring, Stage};
use avouch_protocol::Timestamp;
use avouch_store::Event;
use serde_json::json;

use crate::{
    admin::call::AdminCall,
    error::{Error, Result, ensure},
    keys::rotation::{self, NOTICE},
    officers::actor::NOTHING,
};

impl Perform<PkiRotate, Error> for AdminCall {
    async fn perform(&self, _: PkiRotate) -> Result<Done> {
        self.perform(PkiRotateWithRoot { root_key: None, new_root: None }).await
    }
}

impl Perform<PkiRotateWithRoot, Error> for AdminCall {
    async fn perform(
        &self,
        PkiRotateWithRoot { root_key, new_root }: PkiRotateWithRoot,
    ) -> Result<Done> {
        change_keys(self, "pki rotate", |keyring, now| {
            Ok(keyring.begin_rotation(root_key, new_root, now)?)
        })
        .await?;
        Ok(Outcome::done("The rotation has begun, and goes on by itself; see `avouch pki status`."))
    }
}

impl Perform<PkiAdvance, Error> for AdminCall {
    async fn perform(&self, _: PkiAdvance) -> Result<Done> {
        change_keys(self, "pki advance", |keyring, now| {
            ensure!(keyring.stage().is_some(), Conflict, "no rotation is under way");
            keyring.advance_rotation(now);
            Ok(())
        })
        .await?;
        Ok(Outcome::done(
            "That stage is over. Hosts that were left behind catch up when they connect.",
        ))
    }
}

impl Perform<PkiExportRoot, Error> for AdminCall {
    async fn perform(&self, _: PkiExportRoot) -> Result<Outcome<RootKeyRow>> {
        self.change(|change| {
            let keyring = &change.directory.keyring;
            let key = keyring
                .root_key()
                .ok_or_else(|| Error::Conflict("the root key is already offline".into()))?;
            if keyring.stage().is_some() {
                return Err(avouch_pki::Error::Rotating.into());
            }
            change.record(
                "pki export",
                Event::default(),
                NOTHING,
                Some(json!({ "root": keyring.pin() })),
            );
            Ok(Outcome::rows([RootKeyRow { key: key.clone() }], Layout::Hidden))
        })
        .await
    }
}

impl Perform<PkiTakeRootOffline, Error> for AdminCall {
    async fn perform(&self, PkiTakeRootOffline { kept }: PkiTakeRootOffline) -> Result<Done> {
        change_keys(self, "pki offline", move |keyring, _| Ok(keyring.take_root_offline(&kept)?))
            .await?;
        Ok(Outcome::done(
            "The gateways no longer use the root key. Sealed copies remain in older backups, and in the \
         database's free space until that is reused.",
        ))
    }
}

async fn change_keys(
    call: &AdminCall,
    action: &'static str,
    edit: impl FnOnce(&mut Keyring, Timestamp) -> Result<()> + Send + 'static,
) -> Result<()> {
    call.change(move |change| {
        let mut keyring = Keyring::clone(&change.directory.keyring);
        edit(&mut keyring, change.transaction.now)?;
        let [before, after] = [&*change.directory.keyring, &keyring].map(rotation::describe);
        change.record(action, Event::default(), Some(before), Some(after));
        Ok(change.transaction.set_keyring(&keyring)?)
    })
    .await
}

impl Perform<PkiStatus, Error> for AdminCall {
    async fn perform(&self, _: PkiStatus) -> Result<Outcome<PkiRow>> {
        let now = self.store.now().await?;
        let keyring = &self.directory.keyring;
        let settings = &self.gateway.settings;
        let waiting = rotation::holding_up(&self.directory, settings, now);
        let row = PkiRow {
            authorities: rotation::describe(keyring),
            stage_since: keyring.stage().map(|(_, since)| since),
            waiting_for: waiting.map(|host| host.name.clone()).collect(),
            audit_key: keyring.audit_key().public(),
        };
        let fields = "generation stage stage_since waiting_for issuing_expires root root_expires root_key audit_key";
        let outcome = Outcome::fields(fields, row);
        let is_near = |expiry| expiry - now < NOTICE;
        Ok(match keyring.stage() {
            Some((Stage::Announce, _)) => {
                outcome.noting("The new authorities will sign once every host trusts them.")
            }
            Some((Stage::Reissue, _)) => outcome.noting(format!(
                "The old authorities retire {} after every host has renewed.",
                settings.rotation_overlap
            )),
            None if is_near(keyring.root_expires()) => {
                outcome.noting("Run `avouch pki rotate --root`.")
            }
            None if is_near(keyring.issuing_expires()) => {
                outcome.noting("Run `avouch pki rotate`.")
            }
            None => outcome,
        })
    }
}
