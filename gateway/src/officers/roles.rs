//! `avouch role`: officers and auditors.

use anyhow::{Context, Result};
use avouch_policy::{Hosts, Rank, Role};
use avouch_protocol::PersonId;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::{
    admin::{
        call::AdminCall,
        options::{ChangeOptions, Why},
        outcome::Outcome,
    },
    directory::{
        draft::Draft,
        lookup::{self, resolve_hosts},
    },
    officers::actor::NOTHING,
};

#[derive(clap::Subcommand, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum RoleCommand {
    /// Let a person change everything, or read everything, from some hosts
    Add {
        #[command(flatten)]
        holder: Holder,
        /// An officer changes, and an auditor reads
        #[arg(value_parser = role_by_name(&[Rank::Auditor, Rank::Officer]))]
        role: Rank,
        #[command(flatten)]
        #[serde(flatten)]
        why: Why,
    },
    /// List every role
    List,
    /// Take a role away
    Remove(Holder),
}

#[derive(clap::Args, Serialize, Deserialize)]
pub struct Holder {
    /// Whose role it is
    pub person: PersonId,
    /// That is the name of a group, and each member has the role
    #[arg(long)]
    #[serde(default)]
    pub(crate) group: bool,
    /// Where it may be used: a host's name, a label or '*'. Root on those hosts can use it too
    #[arg(long, value_name = "HOSTS", required_unless_present = "signed_in")]
    from: Option<Hosts>,
    /// Wherever they have signed in through the provider, in place of --from
    #[arg(long, conflicts_with = "from")]
    #[serde(default)]
    signed_in: bool,
}

impl AdminCall {
    pub(crate) async fn role(&self, command: RoleCommand) -> Result<Outcome> {
        match command {
            RoleCommand::Add { holder, role, why } if holder.group => {
                self.edit(why.into(), move |it| it.set_group_role(holder, Some(role))).await
            }
            RoleCommand::Remove(holder) if holder.group => {
                self.edit(ChangeOptions::default(), move |it| it.set_group_role(holder, None)).await
            }
            RoleCommand::Add { holder, role, why } => {
                self.edit(why.into(), move |it| it.add_role(holder, role)).await
            }
            RoleCommand::Remove(holder) => {
                self.edit(ChangeOptions::default(), move |it| it.remove_role(holder)).await
            }
            RoleCommand::List => {
                let rows = self.directory.roles.values().map(|role| json!(role));
                let rows = rows.chain(self.directory.groups.values().flat_map(|it| {
                    it.roles.iter().map(
                        |(from, role)| json!({ "group": it.group, "role": role, "from": from }),
                    )
                }));
                let if_empty =
                    "No one has a role; run `avouch role add PERSON officer --from HOST`.";
                Ok(Outcome::table("person group role from", rows, if_empty))
            }
        }
    }
}

impl Draft {
    fn add_role(
        &mut self,
        Holder { person, from, signed_in, .. }: Holder,
        role: Rank,
    ) -> Result<Outcome> {
        let directory = self.directory.clone();
        lookup::find_person(&directory, &person)?;
        let (from, _) = resolve_hosts(&directory, lookup::origins(from, signed_in)?);
        let before = directory.roles.get(&(person.clone(), from.clone()));
        let mut outcome = Outcome::done(format!("{person} is an {} from {from}.", role.name()));
        let mut exact = directory.links_of(&person).filter(|it| !it.accounts.hosts.is_pattern());
        if !signed_in
            && !exact.any(|it| {
                directory.hosts_among(&it.accounts.hosts).any(|host| host.is_among(&from))
            })
        {
            outcome =
                outcome.noting("It needs an exact link on such a host, and they have none yet.");
        }
        let after = Role { person, role, from };
        if before != Some(&after) {
            self.record("role add", lookup::about_person(&after.person), before, Some(&after));
            self.set(after);
        }
        Ok(outcome)
    }

    fn set_group_role(
        &mut self,
        Holder { person, from, signed_in, .. }: Holder,
        role: Option<Rank>,
    ) -> Result<Outcome> {
        let mut group = lookup::find_group(&self.directory, &person.as_str().parse()?)?.clone();
        let (name, from) = (
            group.group.clone(),
            resolve_hosts(&self.directory, lookup::origins(from, signed_in)?).0,
        );
        let Some(role) = role else {
            group.roles.remove(&from).with_context(|| {
                format!("{name} has no role from {from}; see `avouch role list`")
            })?;
            self.set_group("role remove", group);
            return Ok(Outcome::done(format!("{name} has no role from {from} now.")));
        };
        group.roles.insert(from.clone(), role);
        self.set_group("role add", group);
        let done =
            Outcome::done(format!("Each member of {name} is an {} from {from}.", role.name()));
        Ok(if signed_in {
            done
        } else {
            done.noting("Each needs a link that vouches, and that names such a host.")
        })
    }

    fn remove_role(&mut self, Holder { person, from, signed_in, .. }: Holder) -> Result<Outcome> {
        let (directory, from) = (self.directory.clone(), lookup::origins(from, signed_in)?);
        let held = |from| directory.roles.get(&(person.clone(), from));
        let role = held(from.clone()).or_else(|| held(resolve_hosts(&directory, from.clone()).0));
        let role = role
            .with_context(|| format!("{person} has no role from {from}; see `avouch role list`"))?;
        self.record("role remove", lookup::about_person(&person), Some(role), NOTHING);
        self.unset(role.clone());
        Ok(Outcome::done(format!("{person} has no role from {from} now.")))
    }
}

/// Takes the name of one of `ranks`.
pub(crate) fn role_by_name(ranks: &'static [Rank]) -> impl TypedValueParser<Value = Rank> {
    let role =
        |name: String| ranks.iter().copied().find(|it| it.name() == name).ok_or("no such role");
    PossibleValuesParser::new(ranks.iter().map(|it| it.name())).try_map(role)
}
