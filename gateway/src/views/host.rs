//! The part of a view that is one host's own.
//!
//! Every host's is made anew at each change, and when it connects. Most of one comes from links by
//! pattern, so those are worked through once for all hosts with the same labels.

use std::{
    collections::{HashMap, HashSet},
    sync::{Arc, Mutex, OnceLock, PoisonError},
};

use avouch_policy::{Directory, Holder, Host, Hosts, Label, Link, Way, direct};
use avouch_protocol::{
    AccountName, Digest, HostName, PersonId,
    view::{EmergencyKey, HostView, LockedAccount, MadeAccount},
};

use crate::views::{encoded::Encoded, mappings};

/// Where many hosts have labels of their own, no more accounts than this are kept.
const MOST_KEPT: usize = 500_000;

/// The classes that are known, and the revision that they are of.
#[derive(Default)]
pub(crate) struct HostViews(Mutex<(u64, Classes)>);

type Classes = HashMap<Vec<Label>, Arc<Class>>;

/// What patterns give the hosts that have one set of labels.
struct Class {
    accounts: Vec<Linked>,
    /// A pattern leaves these hosts out.
    exceptions: HashSet<HostName>,
    /// The view of the first host with no link of its own, after what tells it from such others.
    usual: OnceLock<(Digest, Encoded)>,
}

/// What a view needs of an account's deciding link.
#[derive(PartialEq)]
struct Linked {
    name: AccountName,
    vouching: Option<Box<Link>>,
    /// A group has the host make it.
    made: Option<MadeAccount>,
    person: PersonId,
    password_was_stolen: bool,
}

impl HostViews {
    pub(crate) fn of(&self, directory: &Directory, host: &Host) -> Encoded {
        let class = self.class(directory, host);
        let whole = || {
            let mut view = class.view_of(directory, host);
            mappings::by_class(&mut view, directory);
            Encoded::new(&view)
        };
        let Some(own) = class.own_part(directory, host) else { return whole() };
        match class.usual.get_or_init(|| (own, whole())) {
            (usual, view) if *usual == own => {
                debug_assert!(view.digest == whole().digest);
                view.clone()
            }
            _ => whole(),
        }
    }

    fn class(&self, directory: &Directory, host: &Host) -> Arc<Class> {
        let known = || self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if let (revision, classes) = &*known()
            && let Some(class) =
                classes.get(&host.labels).filter(|_| *revision == directory.view_revision)
        {
            return class.clone();
        }
        let patterns = directory.patterns_on(host);
        let class = Arc::new(Class {
            accounts: Linked::all(patterns.iter().flat_map(|it| it.0), directory, |hosts| {
                hosts.is_pattern() && host.is_among(hosts)
            }),
            exceptions: patterns
                .iter()
                .flat_map(|it| &it.1)
                .flat_map(|it| it.released.clone())
                .collect(),
            usual: OnceLock::new(),
        });
        let (revision, classes) = &mut *known();
        if std::mem::replace(revision, directory.view_revision) != directory.view_revision {
            classes.clear();
        }
        if classes.values().map(|it| it.accounts.len() + 100).sum::<usize>() < MOST_KEPT {
            classes.insert(host.labels.clone(), class.clone());
        }
        class
    }
}

impl Class {
    fn view_of(&self, directory: &Directory, host: &Host) -> HostView {
        if self.exceptions.contains(&host.name) {
            return view(directory, host, &Vec::from_iter(&one_by_one(directory, host)));
        }
        let named: HashSet<_> = directory.named_on(host).collect();
        let exact = directory.named_on(host).flat_map(|name| directory.likely_link(name, host));
        let exact = Linked::all(exact, directory, |hosts| host.is_among(hosts));
        let general = self.accounts.iter().filter(|it| !named.contains(&it.name));
        let accounts: Vec<_> = exact.iter().chain(general).collect();
        debug_assert!(accounts.iter().copied().eq(&one_by_one(directory, host)));
        view(directory, host, &accounts)
    }

    /// For a host that only takes this class's logins, a digest of all in its view but the
    /// accounts that merely take them. Two hosts that agree in that have one view.
    fn own_part(&self, directory: &Directory, host: &Host) -> Option<Digest> {
        let is_special = self.exceptions.contains(&host.name)
            || directory.named_on(host).next().is_some()
            || self.accounts.iter().any(|it| it.vouching.is_some());
        let is_notable = |linked: &&Linked| linked.made.is_some() || linked.password_was_stolen;
        let notable = || Vec::from_iter(self.accounts.iter().filter(is_notable));
        (!is_special).then(|| Encoded::new(&view(directory, host, &notable())).digest)
    }
}

impl Linked {
    /// `is_here` says which of groups' links count.
    fn all<'a>(
        links: impl Iterator<Item = &'a Link>,
        directory: &Directory,
        is_here: impl Fn(&Hosts) -> bool,
    ) -> Vec<Self> {
        // An officer's own link may decide whose the account is, while a group's has it made.
        let made = |deciding: &Link| {
            let made = directory.people.get(&deciding.person)?.made_account.as_ref()?;
            let mut links = directory.groups_of(&deciding.person).flat_map(|group| &group.links);
            let is_called_for = links.any(|(hosts, link)| link.create && is_here(hosts));
            (is_called_for && made.name == deciding.accounts.name).then(|| made.clone())
        };
        let linked = |link: &Link| Self {
            name: link.accounts.name.clone(),
            vouching: link.vouch.then(|| link.clone().into()),
            made: made(link),
            person: link.person.clone(),
            password_was_stolen: directory
                .people
                .get(&link.person)
                .is_some_and(|person| person.password_was_stolen),
        };
        links.map(linked).collect()
    }
}

fn one_by_one(directory: &Directory, host: &Host) -> Vec<Linked> {
    let links = directory.names_linked_on(host).flat_map(|name| directory.likely_link(name, host));
    Linked::all(links, directory, |hosts| host.is_among(hosts))
}

fn view(directory: &Directory, host: &Host, accounts: &[&Linked]) -> HostView {
    let is_own = |link: &&Link| directory.rule_sharing(&link.accounts.name, host).is_none();
    let vouching = accounts.iter().flat_map(|it| it.vouching.as_deref()).filter(is_own);
    let mut receiving: Vec<AccountName> =
        accounts.iter().map(|it| &it.name).chain(directory.shared_on(host)).cloned().collect();
    receiving.sort();
    receiving.dedup();
    let is_local = |made: &MadeAccount| {
        directory.pinned_uid(&made.name, host).is_some_and(|uid| uid != made.uid)
    };
    let is_shared = |linked: &&&Linked| directory.rule_sharing(&linked.name, host).is_some();
    let made: Vec<_> = (accounts.iter())
        .filter(|linked| {
            linked.made.as_ref().is_some_and(|made| !is_local(made)) && !is_shared(linked)
        })
        .collect();
    let taking_keys = made
        .iter()
        .filter(|linked| direct::always_takes_keys(directory, &linked.person, &linked.name, host));
    let has_stolen_password = |linked: &&&Linked| {
        let account = || directory.presumed(&linked.name, host);
        linked.password_was_stolen
            && direct::link_for(directory, Way::Password, &account(), host).is_some()
    };
    HostView {
        taking_keys: taking_keys.map(|linked| linked.name.clone()).collect(),
        stolen_passwords: accounts
            .iter()
            .filter(has_stolen_password)
            .map(|linked| linked.name.clone())
            .collect(),
        vouching: vouching.clone().map(|link| link.accounts.name.clone()).collect(),
        receiving,
        class_mappings: Vec::new(),
        mappings: vouching.flat_map(|link| mappings::of(directory, host, link)).collect(),
        locked: locked_accounts(directory, host),
        ending: directory.endings_on(&host.id).to_vec(),
        emergency: directory.emergency_account(host).cloned(),
        made: made.iter().flat_map(|linked| linked.made.clone()).collect(),
        emergency_keys: emergency_keys(directory, host),
    }
}

fn emergency_keys(directory: &Directory, host: &Host) -> Vec<EmergencyKey> {
    let live =
        directory.emergencies.values().filter(|it| it.ended.is_none() && host.is_among(&it.to));
    live.map(|it| EmergencyKey { id: it.id, account: it.account.clone(), authority: it.authority })
        .collect()
}

/// In a shared account, other people's processes run too.
fn locked_accounts(directory: &Directory, host: &Host) -> Vec<LockedAccount> {
    let mut locked = Vec::new();
    for name in directory.names_maybe_shut_on(host) {
        for Holder { person, by_pattern, uid } in directory.shut_out_holders(name, host) {
            let terms = directory.people.get(person);
            locked.push(LockedAccount {
                account: name.clone(),
                person: person.clone(),
                by_pattern,
                uid,
                ends_processes: terms.is_some_and(|it| it.end_processes)
                    && directory.rule_sharing(name, host).is_none(),
                keeps_logins: terms.is_some_and(|it| !it.end_logins),
            });
        }
    }
    locked
}
