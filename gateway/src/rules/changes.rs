//! Adding and removing rules.

use anyhow::{Context, Result, ensure};
use avouch_policy::{Hosts, Person, Rule};
use avouch_protocol::{AccountName, GroupName, PersonId, Reason, ServiceName, Span};
use avouch_store::Event;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::{
    admin::outcome::Outcome,
    directory::{
        draft::Draft,
        lookup::{self, resolve_hosts},
    },
    officers::actor::NOTHING,
    passwords::records::LONGEST_CONFIRMATION,
};

/// A rule as people write it, on the command line or in a file.
#[derive(clap::Args, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Terms {
    /// A host's name, a label such as env=prod, or '*'
    #[arg(long, value_name = "HOSTS", required_unless_present = "signed_in")]
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) from: Option<Hosts>,
    /// From wherever the person has run `avouch login`, in place of --from
    #[arg(long, conflicts_with = "from")]
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) signed_in: bool,
    /// A host's name, a label such as env=prod, or '*'
    #[arg(long, value_name = "HOSTS")]
    pub(crate) to: Hosts,
    /// Only this person; without it, everyone
    #[arg(long, value_name = "PERSON")]
    pub(crate) user: Option<PersonId>,
    /// Only the members of this group
    #[arg(long, value_name = "GROUP", conflicts_with = "user")]
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) group: Option<GroupName>,
    /// Let the login use sudo with no password, on hosts that are installed with --sudo
    #[arg(long)]
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) sudo: bool,
    /// Only once a request is approved, and for its time
    #[arg(long, requires = "approvers")]
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) on_request: bool,
    /// The group whose members answer those requests
    #[arg(long, value_name = "GROUP", requires = "on_request")]
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) approvers: Option<GroupName>,
    /// Into this shared account; without it, into their own
    #[arg(long = "as", value_name = "ACCOUNT")]
    #[serde(rename = "as")]
    pub(crate) shared: Option<AccountName>,
    /// The service to be logged in to
    #[arg(long, value_name = "NAME", default_value = "ssh")]
    #[serde(default = "ServiceName::ssh", skip_serializing_if = "ServiceName::is_ssh")]
    pub(crate) service: ServiceName,
    /// Also after su or sudo from another account
    #[arg(long)]
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) allow_switched: bool,
    /// Only within this time of `avouch confirm`, such as 10m
    #[arg(long, value_name = "TIME")]
    pub(crate) confirm: Option<Span>,
    /// On the command line it is an option of the change.
    #[arg(skip)]
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) reason: Option<Reason>,
}

impl From<&Rule> for Terms {
    fn from(rule: &Rule) -> Self {
        let Rule {
            from,
            to,
            person,
            group,
            sudo,
            approvers,
            shared,
            service,
            allow_switched,
            confirm,
            reason,
            ..
        } = rule.clone();
        let signed_in = from == Hosts::SignedIn;
        Self {
            from: Some(from).filter(|_| !signed_in),
            signed_in,
            on_request: approvers.is_some(),
            approvers,
            to,
            user: person,
            group,
            sudo,
            shared,
            service,
            allow_switched,
            confirm,
            reason,
        }
    }
}

fn about(rule: &Rule) -> Event {
    Event { person: rule.person.clone(), group: rule.group.clone(), ..Event::default() }
}

impl Draft {
    /// The terms as they would be stored.
    pub(crate) fn spell_rule(&self, terms: Terms) -> Terms {
        let spell = |hosts| resolve_hosts(&self.directory, hosts).0;
        Terms { from: terms.from.map(spell), to: spell(terms.to), ..terms }
    }

    pub(crate) fn add_rule(&mut self, terms: Terms, lifetime: Option<Span>) -> Result<Outcome> {
        let last = self.directory.last_rule;
        let rule = self.ensure_rule(terms, lifetime)?;
        let absent = [&rule.from, &rule.to].map(|it| resolve_hosts(&self.directory, it.clone()).1);
        let mut notes: Vec<_> =
            absent.into_iter().flatten().chain(self.silenced_link(&rule)).collect();
        notes.extend(self.unmade_account(&rule));
        notes.extend((rule.id <= last).then(|| "That rule was there already.".into()));
        Ok(Outcome { notes, ..Outcome::lines([rule.id.to_string()], json!(rule)) })
    }

    fn unmade_account(&self, rule: &Rule) -> Option<String> {
        let name = rule.shared.as_ref()?;
        let is_theirs =
            |person: &&Person| person.made_account.as_ref().is_some_and(|made| made.name == *name);
        let person = &self.directory.people.values().find(is_theirs)?.person;
        Some(format!(
            "{name} is the account that hosts make for {person}. They do not make it where a rule shares it."
        ))
    }

    /// A rule that differs from another only in its reason is that other, with a new reason.
    pub(crate) fn ensure_rule(&mut self, terms: Terms, lifetime: Option<Span>) -> Result<Rule> {
        ensure!(lifetime.is_none_or(|it| it > Span::ZERO), "--for must be more than nothing");
        let Terms {
            from,
            signed_in,
            on_request,
            approvers,
            to,
            user: person,
            group,
            sudo,
            shared,
            service,
            allow_switched,
            confirm,
            reason,
        } = self.spell_rule(terms);
        let from = lookup::origins(from, signed_in)?;
        ensure!(to != Hosts::SignedIn, "a rule leads to hosts");
        ensure!(
            !signed_in || (service.is_ssh() && confirm.is_none() && !allow_switched),
            "a rule for sign-ins is for ssh, with no --confirm or --allow-switched"
        );
        ensure!(on_request == approvers.is_some(), "on_request and approvers go together");
        approvers.as_ref().map(|group| lookup::find_group(&self.directory, group)).transpose()?;
        ensure!(
            confirm.is_none_or(|it| it > Span::ZERO && it <= LONGEST_CONFIRMATION),
            "a code counts as recent for up to {LONGEST_CONFIRMATION}"
        );
        person.as_ref().map(|person| lookup::find_person(&self.directory, person)).transpose()?;
        group.as_ref().map(|group| lookup::find_group(&self.directory, group)).transpose()?;
        ensure!(person.is_none() || group.is_none(), "a rule is for one person or for one group");
        ensure!(!sudo || service.is_ssh(), "only a login by ssh can have sudo");
        let (id, expires) = (self.directory.last_rule + 1, lifetime.map(|it| self.now + it));
        let mut rule = Rule {
            id,
            from,
            approvers,
            to,
            person,
            group,
            sudo,
            shared,
            service,
            allow_switched,
            confirm,
            expires,
            reason,
        };
        let is_same = |old: &&Rule| {
            (old.allow_switched, old.confirm, old.expires) == (allow_switched, confirm, expires)
                && (&old.group, old.sudo, &old.approvers) == (&rule.group, sudo, &rule.approvers)
        };
        let same = self.directory.rules_like(&rule).find(is_same).cloned();
        if let Some(same) = &same {
            (rule.id, rule.reason) = (same.id, rule.reason.or(same.reason.clone()));
        }
        if same.as_ref() != Some(&rule) {
            self.record("rule add", about(&rule), same, Some(&rule));
            self.set(rule.clone());
        }
        Ok(rule)
    }

    fn silenced_link(&self, rule: &Rule) -> Option<String> {
        let (name, mut hosts) = (rule.shared.as_ref()?, self.directory.hosts_among(&rule.to));
        let link = hosts
            .find_map(|host| self.directory.deciding_link(name, host).filter(|it| it.vouch))?;
        Some(format!("{} is now a shared account, so no login can start from it.", link.accounts))
    }

    pub(crate) fn remove_rule(&mut self, id: u64) -> Result<Outcome> {
        let rule = self.directory.rules.get(&id).cloned();
        let rule =
            rule.with_context(|| format!("there is no rule {id}; see `avouch rule list`"))?;
        self.record("rule remove", about(&rule), Some(&rule), NOTHING);
        self.unset(rule);
        Ok(Outcome::done(format!("Removed rule {id}.")))
    }
}
