//! `avouch pki`: the authorities. The command line reads and writes the root key's files.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use avouch_pki::{Keyring, Stage};
use avouch_protocol::SigningKey;
use avouch_store::Event;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::{
    admin::{
        call::{AdminCall, Change},
        outcome::{Layout, Outcome},
    },
    keys::rotation::{self, NOTICE},
    officers::actor::NOTHING,
};

#[derive(clap::Subcommand, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum PkiCommand {
    /// Show the authorities, and the hosts that hold a rotation up
    Status,
    /// Replace the issuing and SSH authorities, in stages that go on by themselves
    Rotate {
        /// Needed while the root is offline.
        #[arg(skip)]
        root_key: Option<Arc<SigningKey>>,
        /// Replaces the root too.
        #[arg(skip)]
        new_root: Option<Arc<SigningKey>>,
    },
    /// End a rotation's stage now, without the hosts that hold it up
    Advance,
    /// Answers with the root's key, as the field `key`.
    #[command(skip)]
    ExportRoot,
    /// Forgets the root's key. `kept` shows that the caller has it.
    #[command(skip)]
    TakeRootOffline { kept: Arc<SigningKey> },
}

impl AdminCall {
    pub(crate) async fn pki(&self, command: PkiCommand) -> Result<Outcome> {
        match command {
            PkiCommand::Status => self.pki_status().await,
            PkiCommand::Rotate { root_key, new_root } => {
                let note =
                    "The rotation has begun, and goes on by itself; see `avouch pki status`.";
                self.change_keys("pki rotate", note, move |keyring, now| {
                    Ok(keyring.begin_rotation(root_key, new_root, now)?)
                })
                .await
            }
            PkiCommand::Advance => {
                let note =
                    "That stage is over. Hosts that were left behind catch up when they connect.";
                self.change_keys("pki advance", note, |keyring, now| {
                    ensure!(keyring.stage().is_some(), "no rotation is under way");
                    keyring.advance_rotation(now);
                    Ok(())
                })
                .await
            }
            PkiCommand::ExportRoot => self.change(|it| it.export_root()).await,
            PkiCommand::TakeRootOffline { kept } => {
                let note = "The gateways no longer use the root key. Sealed copies remain in older \
                            backups, and in the database's free space until that is reused.";
                self.change_keys("pki offline", note, move |it, _| Ok(it.take_root_offline(&kept)?))
                    .await
            }
        }
    }

    async fn change_keys(
        &self,
        action: &'static str,
        note: &'static str,
        edit: impl FnOnce(&mut Keyring, avouch_protocol::Timestamp) -> Result<()> + Send + 'static,
    ) -> Result<Outcome> {
        self.change(move |change| {
            let mut keyring = Keyring::clone(&change.directory.keyring);
            edit(&mut keyring, change.transaction.now)?;
            let [before, after] = [&*change.directory.keyring, &keyring].map(rotation::describe);
            change.record(action, Event::default(), Some(before), Some(after));
            change.transaction.set_keyring(&keyring)?;
            Ok(Outcome::done(note))
        })
        .await
    }

    async fn pki_status(&self) -> Result<Outcome> {
        let (directory, now) = (&self.directory, self.store.now().await?);
        let (keyring, settings) = (&directory.keyring, &self.gateway.settings);
        let mut row = rotation::describe(keyring);
        let waiting = rotation::holding_up(directory, settings, now);
        row["waiting_for"] = waiting.map(|host| host.name.as_str()).collect();
        row["stage_since"] = json!(keyring.stage().map(|(_, since)| since));
        row["audit_key"] = json!(keyring.audit_key().public());
        let fields = "generation stage stage_since waiting_for issuing_expires root root_expires \
                      root_key audit_key";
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

impl Change<'_, '_> {
    fn export_root(&mut self) -> Result<Outcome> {
        let keyring = &self.directory.keyring;
        let key = keyring.root_key().context("the root key is already offline")?;
        ensure!(keyring.stage().is_none(), avouch_pki::Error::Rotating);
        self.record(
            "pki export",
            Event::default(),
            NOTHING,
            Some(json!({ "root": keyring.pin() })),
        );
        Ok(Outcome::rows([json!({ "key": key })], Layout::Hidden))
    }
}
