//! People, links and rules by the file.

mod apply;
mod columns;
mod export;
mod import;

use anyhow::{Result, ensure};
use avouch_protocol::Digest;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::task::spawn_blocking;

use super::{Layout, Office, Outcome, draft::Draft};
use crate::audit::Event;

#[derive(clap::Subcommand, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum BulkCommand {
    /// Add the people and links in a CSV file: all of them, or none
    Import {
        /// The file's text
        csv: String,
        /// Change nothing
        #[arg(long)]
        dry_run: bool,
    },
    /// Give everyone and their links as CSV, in the field `text`
    Export,
    /// Make people, links and rules what a TOML file says
    Apply {
        /// The file's text
        toml: String,
        /// Change nothing
        #[arg(long)]
        dry_run: bool,
        /// Go ahead only if the changes are still those of the dry run with this `plan`
        #[arg(long)]
        plan: Option<Digest>,
    },
    /// Give people, links and rules as TOML, in the field `text`
    Dump,
}

impl Office {
    pub(super) async fn bulk(&self, command: BulkCommand) -> Result<Outcome> {
        let directory = self.directory.clone();
        match command {
            BulkCommand::Export => {
                Ok(text(spawn_blocking(move || export::csv(&directory)).await??))
            }
            BulkCommand::Dump => Ok(text(spawn_blocking(move || apply::dump(&directory)).await??)),
            BulkCommand::Import { csv, dry_run } => {
                let draft = self.draft(move |draft| import::read(draft, &csv)).await?;
                let outcome = import::summary(&draft, dry_run);
                if dry_run { Ok(outcome) } else { self.adopt(draft, outcome).await }
            }
            BulkCommand::Apply { toml, dry_run, plan } => {
                let draft = self.draft(move |draft| apply::read(draft, &toml)).await?;
                let (digest, outcome) = difference(&draft.events);
                ensure!(plan.is_none_or(|shown| shown == digest), "{CHANGED}");
                if dry_run { Ok(outcome) } else { self.adopt(draft, outcome).await }
            }
        }
    }

    /// A file is worked through apart from the store's writer, where it would hold logins up.
    async fn draft(
        &self,
        read: impl FnOnce(&mut Draft) -> Result<()> + Send + 'static,
    ) -> Result<Draft> {
        let mut draft = Draft::new(&self.directory, self.gateway.store.now().await?, &self.actor);
        spawn_blocking(move || read(&mut draft).map(|()| draft)).await?
    }

    async fn adopt(&self, draft: Draft, outcome: Outcome) -> Result<Outcome> {
        let based_on = self.directory.view_revision;
        self.change(move |change| {
            ensure!(change.directory.view_revision == based_on, "{CHANGED}");
            draft.store(change.transaction)?;
            Ok(outcome)
        })
        .await
    }
}

const CHANGED: &str = "the directory changed meanwhile, so nothing was done; run this again";

fn text(text: String) -> Outcome {
    Outcome::rows([json!({ "text": text })], Layout::Hidden)
}

/// A row and a line for each change, and a digest of the lines.
fn difference(events: &[Event]) -> (Digest, Outcome) {
    let lines: Vec<_> = events.iter().map(line).collect();
    let plan = Digest::of(&[lines.join("\n").as_bytes()]);
    let row = |Event { action, person, before, after, .. }: &Event| json!({ "action": action, "person": person, "before": before, "after": after, "plan": plan });
    (plan, Outcome::rows(events.iter().map(row), Layout::Lines(lines)))
}

/// `+ user link alice: accounts=alice@ws1 vouch=true`.
fn line(Event { action, person, before, after, .. }: &Event) -> String {
    let fields = |value: &Value| {
        let shown = value.as_object().into_iter().flatten().filter(|(key, value)| {
            let is_noise = ["id", "person", "since", "standing", "uids"].contains(&key.as_str());
            !is_noise && !value.is_null() && **value != false
        });
        let field = |(key, value): (&String, &Value)| format!(" {key}={value}");
        shown.map(field).collect::<String>()
    };
    let (sign, what) = match (before, after) {
        (Some(before), Some(after)) => ('~', format!("{} ->{}", fields(before), fields(after))),
        (Some(gone), None) => ('-', fields(gone)),
        (None, new) => ('+', new.as_ref().map(fields).unwrap_or_default()),
    };
    let person = person.as_ref().map(|person| format!(" {person}")).unwrap_or_default();
    format!("{sign} {}{person}{what}", action.as_deref().unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use avouch_pki::Keyring;
    use avouch_protocol::Timestamp;

    use super::*;
    use crate::{
        admin::{Actor, draft::MOST_CHANGES},
        directory::Directory,
    };

    #[test]
    fn a_file_may_make_the_most_changes_and_not_one_more() {
        let now = Timestamp::now();
        let directory = Directory::new(Keyring::generate(now).unwrap());
        let mut draft =
            Draft::new(&directory, now, &Actor::of_this_process(&"gw".parse().unwrap()));
        draft.events.resize(MOST_CHANGES - 1, Event::default());
        import::read(&mut draft, "person,account,host\na,,").unwrap();
        for result in [
            import::read(&mut draft, "person,account,host\nb,,"),
            apply::read(&mut draft, "[people.c]"),
        ] {
            assert!(result.unwrap_err().to_string().contains("over 300000 changes"));
        }
    }
}
