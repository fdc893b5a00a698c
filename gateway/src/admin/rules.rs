//! `avouch rule`: who may go where.

use anyhow::{Context, Result};
use avouch_protocol::{AccountName, PersonId, ServiceName};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{Change, NOTHING, Office, Outcome, hosts::resolve, people};
use crate::{
    audit::Event,
    directory::{Hosts, Rule},
};

#[derive(clap::Subcommand, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum RuleCommand {
    /// Let people go from some hosts to some hosts, and print the rule's ID
    Add(NewRule),
    /// List every rule
    List,
    /// Take a rule away
    Remove { id: u64 },
}

#[derive(clap::Args, Serialize, Deserialize)]
pub struct NewRule {
    /// A host's name, a label such as env=prod, or '*'
    #[arg(long, value_name = "HOSTS")]
    from: Hosts,
    /// A host's name, a label such as env=prod, or '*'
    #[arg(long, value_name = "HOSTS")]
    to: Hosts,
    /// Only this person; without it, everyone
    #[arg(long = "user", value_name = "PERSON")]
    person: Option<PersonId>,
    /// Into this shared account; without it, into their own
    #[arg(long = "as", value_name = "ACCOUNT")]
    shared: Option<AccountName>,
    /// The service to be logged in to
    #[arg(long, value_name = "NAME", default_value = "ssh")]
    service: ServiceName,
    /// Also after su or sudo from another account
    #[arg(long)]
    allow_switched: bool,
}

impl Office {
    pub(super) async fn rule(&self, command: RuleCommand) -> Result<Outcome> {
        match command {
            RuleCommand::Add(rule) => self.change(move |it| it.add_rule(rule)).await,
            RuleCommand::Remove { id } => self.change(move |it| it.remove_rule(id)).await,
            RuleCommand::List => {
                let directory = self.directory().await?;
                let rows = directory.rules.values().map(|rule| json!(rule));
                let if_empty = "There is no rule, so no login is forwarded; run `avouch rule add`.";
                Ok(Outcome::table("id from to person as service allow_switched", rows, if_empty))
            }
        }
    }
}

fn about(rule: &Rule) -> Event {
    rule.person.as_ref().map(people::about).unwrap_or_default()
}

impl Change<'_, '_> {
    fn add_rule(&mut self, new: NewRule) -> Result<Outcome> {
        let NewRule { from, to, person, shared, service, allow_switched } = new;
        person.as_ref().map(|person| people::find(self.directory, person)).transpose()?;
        let ((from, no_origin), (to, no_target)) =
            (resolve(self.directory, from), resolve(self.directory, to));
        let id = self.directory.last_rule + 1;
        let mut rule = Rule { id, from, to, person, shared, service, allow_switched };
        let mut notes: Vec<_> = no_origin.into_iter().chain(no_target).collect();
        notes.extend(self.silenced_link(&rule));
        match self.directory.rules.values().find(|old| Rule { id, ..Rule::clone(old) } == rule) {
            Some(same) => {
                rule.id = same.id;
                notes.push("That rule was there already.".into());
            }
            None => {
                self.record("rule add", about(&rule), NOTHING, Some(&rule));
                self.transaction.set(rule.clone())?;
            }
        }
        Ok(Outcome { notes, ..Outcome::lines([rule.id.to_string()], json!(rule)) })
    }

    fn silenced_link(&self, rule: &Rule) -> Option<String> {
        let (name, mut hosts) = (rule.shared.as_ref()?, self.directory.hosts_among(&rule.to));
        let link = hosts
            .find_map(|host| self.directory.deciding_link(name, host).filter(|it| it.vouch))?;
        Some(format!("{} is now a shared account, so no login can start from it.", link.accounts))
    }

    fn remove_rule(&mut self, id: u64) -> Result<Outcome> {
        let rule = self.directory.rules.get(&id);
        let rule =
            rule.with_context(|| format!("there is no rule {id}; see `avouch rule list`"))?;
        self.record("rule remove", about(rule), Some(rule), NOTHING);
        self.transaction.unset(rule.clone())?;
        Ok(Outcome::done(format!("Removed rule {id}.")))
    }
}
