//! Finding the people and hosts that an officer names.

use std::collections::HashMap;

use avouch_policy::{Directory, Group, Host, Hosts, Person};
use avouch_protocol::{GroupName, HostName, PersonId};
use avouch_store::Event;

use crate::error::{Error, Result};

/// Begins the source's ID of each person and group that SCIM keeps. The others are LDAP's.
pub(crate) const SCIM: &str = "scim:";

pub(crate) fn find_person<'a>(directory: &'a Directory, person: &PersonId) -> Result<&'a Person> {
    let found = directory.people.get(person);
    found.ok_or_else(|| {
        Error::NotFound(format!("there is no person {person}; see `avouch user list`"))
    })
}

pub(crate) fn find_group<'a>(directory: &'a Directory, name: &GroupName) -> Result<&'a Group> {
    let found = directory.groups.get(name);
    found.ok_or_else(|| {
        Error::NotFound(format!("there is no group {name}; see `avouch group list`"))
    })
}

pub(crate) fn about_person(person: &PersonId) -> Event {
    Event { person: Some(person.clone()), ..Event::default() }
}

pub(crate) fn find_host<'a>(directory: &'a Directory, name: &HostName) -> Result<&'a Host> {
    directory
        .host(name)
        .ok_or_else(|| Error::NotFound(format!("there is no host {name}; see `avouch host list`")))
}

/// Spells an alias as its host's name, and remarks on hosts that are not there yet.
pub(crate) fn resolve_hosts(directory: &Directory, hosts: Hosts) -> (Hosts, Option<String>) {
    let hosts = match &hosts {
        Hosts::Named(name) => {
            directory.host(name).map_or(hosts, |it| Hosts::Named(it.name.clone()))
        }
        _ => hosts,
    };
    let is_none = ![Hosts::All, Hosts::SignedIn].contains(&hosts)
        && directory.hosts_among(&hosts).next().is_none();
    let remark = is_none.then(|| format!("No host in good standing is {hosts} at present."));
    (hosts, remark)
}

pub(crate) fn about_host(host: &Host) -> Event {
    Event { host: Some(host.name.clone()), ..Event::default() }
}

/// The hosts in good standing, by the key under which their lists are stored.
pub(crate) fn hosts_by_id(directory: &Directory) -> HashMap<String, &Host> {
    directory.hosts_among(&Hosts::All).map(|host| (host.id.to_string(), host)).collect()
}
