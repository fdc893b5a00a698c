//! Brings a directory of format 1 or 2 under today's defaults, once, and tells the officers what in
//! it they should look at.

use anyhow::Result;
use avouch_api::ChangeOptions;
use avouch_policy::{Directory, Host, Hosts, OutsideName, Person, Rank, Record, Review};
use avouch_protocol::{PersonId, Timestamp};
use avouch_store::{Event, Store, Transaction, state};
use serde::{Deserialize, Serialize};

use crate::{
    admin::wording::some_of,
    directory::draft::Draft,
    groups::existing_accounts::{addresses, existing_accounts},
    hosts::presence::AccountList,
    logins::live,
    officers::actor::Actor,
    passwords::records::mark_stolen_passwords,
};

#[derive(Serialize, Deserialize)]
struct Upgraded;
state!(Upgraded = "format 3");

pub(crate) const CHORE: &str = "bringing what an earlier format stored under today's defaults";

/// Does nothing once it has been done.
pub(crate) async fn run(store: &Store) -> Result<()> {
    // In a halt rows may be missing, and what they held would be passed over for good.
    if store.lately::<Upgraded>("")?.is_some() || store.directory().is_halted {
        return Ok(());
    }
    store.write(upgrade).await
}

fn upgrade(transaction: &mut Transaction<'_>) -> Result<()> {
    if transaction.get::<Upgraded>("")?.is_some() {
        return Ok(());
    }
    transaction.take_long()?;
    mark_stolen_passwords(transaction)?;
    super::pending_requests::upgrade(transaction)?;
    let before = transaction.directory();
    let mut draft = Draft::new(&before, transaction.now, &Actor::avouch());
    for host in before.hosts_among(&Hosts::All) {
        let listed = transaction.get::<AccountList>(&host.id.to_string())?;
        let news =
            listed.and_then(|listed| before.news_of_accounts(host, &listed.accounts, draft.now));
        draft.take_steps(news.map(|news| (Record::HostAccounts(news), true)).into_iter().collect());
    }
    let mut advice = mark_outside_names(&mut draft);
    advice.extend(things_to_look_at(&draft.directory));
    draft.events.extend(advice.into_iter().map(|message| Event::alert("upgrade", message)));
    transaction.put("", &Upgraded, Timestamp::MAX);
    // Logins that began under the old defaults run on, until there is another reason to end them.
    draft
        .conclude(transaction, &ChangeOptions { keep_logins: true, ..ChangeOptions::default() })?;
    let review = Review::of(&transaction.directory(), live::all(transaction)?);
    Ok(live::spare_failed(review, transaction, &Actor::avouch().did("login keep"))?)
}

/// The accounts that a source's names open stay open, as if each `group link` were run again.
fn mark_outside_names(draft: &mut Draft) -> Vec<String> {
    for person in
        draft.directory.people.clone().values().filter(|person| person.outside_name.is_none())
    {
        let from_source = person.source.as_ref().map(|_| draft.now);
        if from_source.is_some()
            || person.subject.as_ref().is_some_and(|subject| subject.made_person)
        {
            let outside_name = Some(OutsideName { from_source, ..OutsideName::default() });
            draft.set(Person { outside_name, ..person.clone() });
            draft.follow_groups(&person.person);
        }
    }
    let directory = draft.directory.clone();
    let (mut kept, mut closed) = (Vec::new(), Vec::new());
    for (person, accounts) in existing_accounts(&directory, &Hosts::All) {
        match directory.people.get(person).and_then(|person| person.outside_name.as_ref()) {
            Some(OutsideName { from_source: Some(_), .. }) => {
                draft.confirm_accounts(person, &accounts);
                kept.extend(accounts);
            }
            Some(_) => closed.extend(accounts),
            None => {}
        }
    }
    // The events of the links would only say that each follows the same name as before.
    draft.events.retain(|event| event.action.as_deref() != Some("user link"));
    let mut advice = Vec::new();
    if !kept.is_empty() {
        advice.push(format!(
            "groups go on opening {} by a source's name; check in `avouch access list` that each is that person's",
            addresses(&kept)
        ));
    }
    if !closed.is_empty() {
        advice.push(format!(
            "groups no longer open {}, since a sign-in chose that name; if they are those people's, run `avouch group link` again",
            addresses(&closed)
        ));
    }
    advice
}

fn things_to_look_at(directory: &Directory) -> Vec<String> {
    let mut advice = Vec::new();
    let mut name = |items: Vec<String>, what: &str| {
        if !items.is_empty() {
            advice.push(format!("{what}: {}", some_of(items)));
        }
    };
    let groups = || directory.groups.values();
    let is_claimed = |group| {
        directory.members(group).any(|person: &PersonId| directory.is_claimed(person, group))
    };
    name(
        groups()
            .filter(|group| {
                !group.by_claim && group.source_id.is_none() && is_claimed(&group.group)
            })
            .map(|group| group.group.to_string())
            .collect(),
        "claims have put people in groups that officers made, and they leave at their next sign-in; check \
         the members, and run `avouch group add --from-provider` for each that the provider should fill",
    );
    name(
        groups()
            .filter(|group| group.links.values().any(|link| link.create))
            .map(|group| group.group.to_string())
            .collect(),
        "the accounts that hosts make for these groups take no keys now, unless each link is made again with its flags and --keys (`avouch group link GROUP HOSTS --create --keys`)",
    );
    let people = directory.people.keys();
    name(
        people
            .filter(|person| directory.links_of(person).any(|link| link.vouch && link.unattended))
            .map(PersonId::to_string)
            .collect(),
        "system services in the accounts of these people still get tickets, until those are linked again without --unattended",
    );
    let own_roles = directory.roles.values().map(|role| &role.person);
    let by_group = groups().filter(|group| group.roles.values().any(|role| *role > Rank::Member));
    name(
        own_roles
            .map(PersonId::to_string)
            .chain(by_group.map(|group| format!("the group {}", group.group)))
            .collect(),
        "a role now works in a forwarded login only if it also names where that came from; check `avouch role list` for",
    );
    name(
        directory
            .rules
            .values()
            .filter(|rule| rule.confirm.is_some())
            .map(|rule| format!("rule {}", rule.id))
            .collect(),
        "a demand for a code now holds from every origin, and so closes its accounts to sign-ins and to Avouch passwords over the network",
    );
    let certificates =
        directory.emergencies.values().filter(|certificate| certificate.ended.is_none());
    name(
        certificates
            .filter(|certificate| certificate.holder.is_none())
            .map(|certificate| certificate.id.to_string())
            .collect(),
        "no lock revokes these emergency certificates, which have no holder; issue new ones with --user, and revoke these",
    );
    let takes_unasked = |host: &&Host| host.sshd.as_ref().is_some_and(|sshd| sshd.tries == Some(0));
    name(
        directory
            .hosts_among(&Hosts::All)
            .filter(takes_unasked)
            .map(|host| host.name.to_string())
            .collect(),
        "these hosts take tickets by a file of keys, and will take none once their agents are upgraded; \
         first free sshd's AuthorizedKeysCommand or TrustedUserCAKeys there",
    );
    advice
}
