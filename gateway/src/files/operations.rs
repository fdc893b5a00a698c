//! People, links and rules by the file.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};
use avouch_policy::{Accounts, Hosts};
use avouch_protocol::Digest;
use avouch_store::{Urgency, background};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::{
    admin::{
        call::AdminCall,
        options::ChangeOptions,
        outcome::{Layout, Outcome, some_of},
    },
    directory::draft::{CHANGED, Draft},
    files::{apply, export, import},
};

#[derive(clap::Subcommand, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum BulkCommand {
    /// Add the people and links in a CSV file: all of them, or none
    Import {
        /// The file's text
        csv: String,
        #[command(flatten)]
        #[serde(flatten)]
        options: ChangeOptions,
    },
    /// Give everyone and their links as CSV, in the field `text`
    Export,
    /// Make people, links and rules what a TOML file says
    Apply {
        /// The file's text
        toml: String,
        #[command(flatten)]
        #[serde(flatten)]
        options: ChangeOptions,
        /// Go ahead only if the changes are still those of the dry run with this `plan`
        #[arg(long)]
        plan: Option<Digest>,
    },
    /// Give people, links and rules as TOML, in the field `text`
    Dump,
}

impl AdminCall {
    pub(crate) async fn bulk(&self, command: BulkCommand) -> Result<Outcome> {
        let directory = self.directory.clone();
        match command {
            BulkCommand::Export => {
                Ok(text(background::spawn(move || export::csv(&directory)).await??))
            }
            BulkCommand::Dump => {
                Ok(text(background::spawn(move || apply::dump(&directory)).await??))
            }
            BulkCommand::Import { csv, options } => {
                let ends = !options.keep_logins;
                let is_dry_run = options.dry_run;
                let read = move |it: &mut Draft| {
                    let notes = import::read(it, &csv, ends)?;
                    Ok(Outcome { notes, ..import::summary(it, is_dry_run) })
                };
                let (draft, outcome) = self.draft(&options, read).await?;
                self.adopt(draft, outcome, options).await
            }
            BulkCommand::Apply { toml, options, plan } => {
                let (draft, ()) =
                    self.draft(&options, move |draft| apply::read(draft, &toml)).await?;
                let (digest, outcome) = difference(&draft);
                ensure!(plan.is_none_or(|shown| shown == digest), "{CHANGED}");
                self.adopt(draft, outcome, options).await
            }
        }
    }

    /// A file is worked through apart from the store's writer, where it would hold logins up.
    async fn draft<T: Send + 'static>(
        &self,
        options: &ChangeOptions,
        read: impl FnOnce(&mut Draft) -> Result<T> + Send + 'static,
    ) -> Result<(Draft, T)> {
        let mut draft = Draft::new(&self.directory, self.store.now().await?, &self.actor);
        draft.reason = options.why.reason.clone();
        background::spawn(move || read(&mut draft).map(|result| (draft, result))).await?
    }

    async fn adopt(
        &self,
        mut draft: Draft,
        mut outcome: Outcome,
        options: ChangeOptions,
    ) -> Result<Outcome> {
        let based_on = self.directory.view_revision;
        // What a second officer is shown must be tried in one transaction.
        let is_staged = draft.is_large() && !options.dry_run && self.scrutiny.is_none();
        let prepare = move || (unknown_hosts(&draft), is_staged.then(|| draft.take_parts()), draft);
        let (note, staged, draft) = background::spawn(prepare).await?;
        outcome.notes.extend(note);
        // With this copy, the writer's thread is not the one to free it all.
        let (copy, change) = (draft.directory.clone(), staged.as_ref().map(|it| it.0));
        let made = async {
            for (number, part) in staged.into_iter().flat_map(|it| it.1).enumerate() {
                let is_stored =
                    self.store.write_with(Urgency::Bulk, move |it| it.stage(number, part)).await?;
                ensure!(
                    is_stored,
                    "another large change is being stored, so nothing was done; run this again"
                );
            }
            self.change(move |change| {
                ensure!(options.dry_run || change.directory.view_revision == based_on, "{CHANGED}");
                Ok(draft.conclude(change.transaction, &options)?.added_to(outcome, &options))
            })
            .await
        };
        let made = made.await;
        background::free(copy);
        // Failing this, a gateway's upkeep does the same.
        if let Some(change) = change {
            let _ = self.store.write(move |it| it.give_up_staging(change)).await;
            let _ = self.store.unstage_all().await;
        }
        made
    }
}

fn text(text: String) -> Outcome {
    Outcome::rows([json!({ "text": text })], Layout::Hidden)
}

/// A row and a line for each change, and a digest of the lines.
fn difference(draft: &Draft) -> (Digest, Outcome) {
    let (plan, mut outcome) = (Digest::of(&[draft.lines().join("\n").as_bytes()]), draft.preview());
    outcome.rows.iter_mut().for_each(|row| row["plan"] = json!(plan));
    (plan, outcome)
}

/// A mistyped name is no error, since a host may be enrolled after its links are made.
fn unknown_hosts(draft: &Draft) -> Option<String> {
    let named = |after: &Value| {
        let accounts = after["accounts"].as_str().and_then(|it| it.parse::<Accounts>().ok());
        let ends = ["from", "to"].map(|end| after[end].as_str().and_then(|it| it.parse().ok()));
        ends.into_iter().chain([accounts.map(|it| it.hosts)]).flatten()
    };
    let all: BTreeSet<Hosts> =
        draft.events.iter().flat_map(|it| &it.after).flat_map(named).collect();
    let is_unknown = |hosts: &Hosts| {
        ![Hosts::All, Hosts::SignedIn].contains(hosts)
            && draft.directory.hosts_among(hosts).next().is_none()
    };
    let unknown: Vec<_> = all.into_iter().filter(is_unknown).collect();
    (!unknown.is_empty())
        .then(|| format!("No host in good standing is {} at present.", some_of(unknown)))
}

#[cfg(test)]
mod tests {
    use avouch_pki::Keyring;
    use avouch_protocol::Timestamp;
    use avouch_store::Event;

    use super::*;
    use crate::{directory::draft::MOST_CHANGES, officers::actor::Actor};

    #[test]
    fn a_file_may_make_the_most_changes_and_not_one_more() {
        let now = Timestamp::now();
        let directory = avouch_store::Snapshot::new(
            Keyring::generate(now).unwrap(),
            avouch_protocol::Secret::random(),
        )
        .unwrap();
        let mut draft =
            Draft::new(&directory, now, &Actor::of_this_process(&"gw".parse().unwrap()));
        draft.events.resize(MOST_CHANGES - 1, Event::default());
        import::read(&mut draft, "person,account,host\na,,", true).unwrap();
        for result in [
            import::read(&mut draft, "person,account,host\nb,,", true).map(drop),
            apply::read(&mut draft, "[people.c]"),
        ] {
            assert!(result.unwrap_err().to_string().contains("over 300000 changes"));
        }
    }
}
