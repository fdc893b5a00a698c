//! `avouch group`: sets of people.

use anyhow::{Result, ensure};
use avouch_policy::{Directory, Group, GroupLink, Hosts};
use avouch_protocol::{GroupName, PersonId};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::{
    admin::{
        call::AdminCall,
        options::ChangeOptions,
        outcome::{Outcome, some_of},
        page::Page,
    },
    directory::{
        draft::Draft,
        lookup::{SCIM, find_group, resolve_hosts},
    },
};

#[derive(clap::Subcommand, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum GroupCommand {
    /// Add an empty group
    Add {
        /// The new name
        group: GroupName,
        /// Let the provider's claims fill it. This also hands over a group that is there
        #[arg(long)]
        #[serde(default)]
        from_provider: bool,
    },
    /// Put people in a group
    Join(Members),
    /// Take people out of a group, and end the logins that rested on it
    Leave(Members),
    /// Link each member to the account of their own name on some hosts, and list the existing accounts that this opens
    Link {
        #[command(flatten)]
        place: Place,
        /// Let logins start from those accounts
        #[arg(long)]
        vouch: bool,
        /// Have the hosts make those accounts
        #[arg(long)]
        create: bool,
        /// Let members' own keys open the accounts that hosts make
        #[arg(long, requires = "create")]
        #[serde(default)]
        keys: bool,
        /// Let system services in those accounts get tickets too
        #[arg(long, requires = "vouch")]
        #[serde(default)]
        unattended: bool,
    },
    /// Take a group's link away
    Unlink(Place),
    /// Take a group away, with its links and roles
    Remove {
        /// As `avouch group list` gives it
        group: GroupName,
        #[command(flatten)]
        options: ChangeOptions,
    },
    /// Show a group's members, links, rules and roles
    Show {
        /// As `avouch group list` gives it
        group: GroupName,
    },
    /// List every group
    List(Page),
}

#[derive(clap::Args, Serialize, Deserialize)]
pub struct Members {
    /// As `avouch group list` gives it
    group: GroupName,
    /// Their IDs
    #[arg(value_name = "PERSON", required = true)]
    people: Vec<PersonId>,
    #[command(flatten)]
    options: ChangeOptions,
}

#[derive(clap::Args, Serialize, Deserialize)]
pub struct Place {
    /// As `avouch group list` gives it
    group: GroupName,
    /// A host's name, a label such as env=prod, or '*'
    hosts: Hosts,
    #[command(flatten)]
    options: ChangeOptions,
}

impl AdminCall {
    pub(crate) async fn group(&self, command: GroupCommand) -> Result<Outcome> {
        let directory = &self.directory;
        match command {
            GroupCommand::Add { group, from_provider } => {
                let add = move |draft: &mut Draft| {
                    if from_provider && draft.directory.groups.contains_key(&group) {
                        draft.set_group_by_claim(&group, true)?;
                        return Ok(Outcome::done(format!(
                            "The provider's claims now fill {group}."
                        )));
                    }
                    draft.add_group_for(&group, from_provider)?;
                    Ok(Outcome::done(format!("Added the group {group}.")))
                };
                self.edit(ChangeOptions::default(), add).await
            }
            GroupCommand::Join(members) => self.change_members(members, true).await,
            GroupCommand::Leave(members) => self.change_members(members, false).await,
            GroupCommand::Link {
                place: Place { group, hosts, options },
                vouch,
                create,
                keys,
                unattended,
            } => {
                let only = if vouch { "" } else { " They only receive logins." };
                let mut done = Outcome::done(format!(
                    "Each member of {group} has the account of their own name on {hosts}.{only}"
                ));
                let (spelt, note) = resolve_hosts(directory, hosts.clone());
                let link = GroupLink { vouch, create, keys, unattended };
                let earlier =
                    directory.groups.get(&group).and_then(|known| known.links.get(&spelt));
                done.notes.extend(note);
                done.notes.extend(earlier.and_then(|earlier| flags_lost(earlier, &link)));
                let link = Some(link);
                self.edit(options, move |it| it.set_group_link(&group, hosts, link).map(|()| done))
                    .await
            }
            GroupCommand::Unlink(Place { group, hosts, options }) => {
                let done = Outcome::done(format!("{group} has no link to {hosts} now."));
                self.edit(options, move |it| it.set_group_link(&group, hosts, None).map(|()| done))
                    .await
            }
            GroupCommand::Remove { group, options } => {
                let found = find_group(directory, &group)?;
                let is_kept =
                    found.source_id.is_some() && directory.members(&group).next().is_some();
                ensure!(!is_kept, "{group} comes from the directory; remove it there");
                let done = Outcome::done(format!("Removed the group {group}."));
                self.edit(options, move |it| it.remove_group(&group).map(|()| done)).await
            }
            GroupCommand::Show { group } => {
                let mut row = row(directory, find_group(directory, &group)?);
                row["members"] = json!(directory.members(&group).collect::<Vec<_>>());
                Ok(Outcome::fields("group source members kept_out links rules roles", row))
            }
            GroupCommand::List(page) => Ok(page.table(
                (
                    "group source size links rules roles",
                    "There is no group; run `avouch group add GROUP`.",
                ),
                directory.groups.values(),
                |it| it.group.to_string(),
                |it| row(directory, it),
            )),
        }
    }

    async fn change_members(
        &self,
        Members { group, people, options }: Members,
        joins: bool,
    ) -> Result<Outcome> {
        self.edit(options, move |draft| {
            for person in &people {
                draft.change_member(&group, person, joins)?;
                draft.follow_groups(person);
            }
            if joins {
                draft.remark_on_closed_accounts(&group, &people);
            }
            let (are, not) =
                (if people.len() == 1 { "is" } else { "are" }, if joins { "" } else { " not" });
            Ok(Outcome::done(format!("{} {are}{not} in {group}.", some_of(&people))))
        })
        .await
    }
}

fn row(directory: &Directory, record: &Group) -> Value {
    let Group { group, source_id, by_claim, kept_out, links, roles } = record;
    let link = |(hosts, link): (&Hosts, &GroupLink)| {
        let given: String = flags(link).into_iter().map(|flag| format!(" {flag}")).collect();
        format!("{hosts}{given}")
    };
    let source = match source_id {
        Some(id) if id.starts_with(SCIM) => Some("scim"),
        Some(_) => Some("ldap"),
        None => by_claim.then_some("provider"),
    };
    json!({
        "group": group, "source": source, "kept_out": kept_out,
        "size": directory.members(group).count(),
        "links": links.iter().map(link).collect::<Vec<_>>(),
        "rules": directory.rules_of_group(group).map(|rule| rule.id).collect::<Vec<_>>(),
        "roles": Vec::from_iter(roles.iter().map(|(from, role)| format!("{} from {from}", role.name()))),
    })
}

/// Those of `group link` that give such a link.
fn flags(link: &GroupLink) -> Vec<&'static str> {
    let all = [
        (link.vouch, "--vouch"),
        (link.create, "--create"),
        (link.keys, "--keys"),
        (link.vouch && link.unattended, "--unattended"),
    ];
    all.into_iter().filter_map(|(is_set, flag)| is_set.then_some(flag)).collect()
}

fn flags_lost(before: &GroupLink, after: &GroupLink) -> Option<String> {
    let kept = flags(after);
    let mut lost = flags(before);
    lost.retain(|flag| !kept.contains(flag));
    (!lost.is_empty())
        .then(|| format!("This takes away {}, which the link had.", lost.join(" and ")))
}
