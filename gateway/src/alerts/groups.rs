//! Puts open alerts together that have the same reason and subject.

use std::collections::{HashMap, hash_map::Entry};

use avouch_store::Event;

pub(crate) struct AlertGroup {
    pub(crate) subject: Option<String>,
    /// Places in the list that was given, and so newest first. Never empty.
    pub(crate) members: Vec<usize>,
}

/// An alert may name both a user and a port. It goes with whichever has more alerts, so one port
/// that tries many names is one group, and so is one name that is tried from many ports.
pub(crate) fn group(newest_first: &[Event]) -> Vec<AlertGroup> {
    let mut counts = HashMap::new();
    for alert in newest_first {
        for subject in subjects(alert) {
            *counts.entry((&alert.reason, subject)).or_insert(0) += 1;
        }
    }
    let (mut groups, mut places) = (Vec::<AlertGroup>::new(), HashMap::<_, usize>::new());
    for (at, alert) in newest_first.iter().enumerate() {
        let count = |subject: &String| counts[&(&alert.reason, subject.clone())];
        let subject = subjects(alert).into_iter().max_by_key(count);
        match places.entry((&alert.reason, subject.clone())) {
            Entry::Occupied(place) => groups[*place.get()].members.push(at),
            Entry::Vacant(place) => {
                place.insert(groups.len());
                groups.push(AlertGroup { subject, members: vec![at] });
            }
        }
    }
    groups
}

/// Of two with as many alerts, the later is taken.
fn subjects(alert: &Event) -> Vec<String> {
    // Each of these says something else that an operator must read.
    if alert.reason.as_ref().is_some_and(|reason| reason.starts_with("store-")) {
        return vec![format!("event {}", alert.id)];
    }
    let user = (alert.person.as_ref().map(|it| format!("person {it}")))
        .or_else(|| alert.account.as_ref().map(|it| format!("account {it}")))
        .or_else(|| alert.name_digest.map(|_| "unknown names".into()));
    let port = alert.port.as_ref().map(|it| format!("port {it}"));
    match (port, user) {
        (None, None) => Vec::from_iter(alert.host.as_ref().map(|it| format!("host {it}"))),
        (port, user) => port.into_iter().chain(user).collect(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_spray_from_one_port_and_a_siege_of_one_name_are_one_group_each() {
        let alert = |account: String, port: String| Event {
            account: account.parse().ok(),
            port: port.parse().ok(),
            ..Event::alert("repeated-failures", String::new())
        };
        let spray = (0..100).map(|it| alert(format!("user{it}"), "192.0.2.1".into()));
        let siege = (0..100).map(|it| alert("root".into(), format!("198.51.100.{it}")));
        let groups = group(&spray.chain(siege).collect::<Vec<_>>());
        let found = groups.iter().map(|it| (it.subject.as_deref().unwrap(), it.members.len()));
        assert!(found.eq([("port 192.0.2.1", 100), ("account root", 100)]));
    }
}
