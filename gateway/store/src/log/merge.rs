//! Works out what is true when the stored log is damaged, or is not what this gateway remembers.

use std::collections::BTreeSet;

use avouch_policy::{Record, Standing};

use super::{
    entry::{Entry, Link, Place},
    extent::Extent,
    memory::{Entries, Memory, reach},
    stretch::{Loss, Stretch},
};
use crate::{
    audit::event::Event,
    damage::{self, Harm},
    error::StoreError,
    name::{Name, WRITER},
    values::parse,
};

/// More rows than this are only counted.
const MOST_NAMED: usize = 50;

pub(crate) struct Merged {
    pub(crate) memory: Memory,
    /// If there are any, the whole log must be written anew.
    pub(crate) alerts: Vec<Event>,
    /// The names whose values no one here knows.
    pub(crate) lost: Vec<Name>,
}

/// `stretch` is the whole stored log. A gateway that has only just started knows nothing.
pub(crate) fn merge(
    known: &Memory,
    stretch: Stretch,
    extent: Extent,
) -> Result<Merged, StoreError> {
    let Stretch { entries, losses, added, before, breaks_off } = stretch;
    let stored = Memory::of(entries, extent);
    let knows_all = known.knows(stored.extent.last);
    if breaks_off && !knows_all {
        let (one, next) = (before.position, before.position + 1);
        return Err(StoreError::damaged(format!("entries {one} and {next} of its log are lost")));
    }
    let is_rolled_back = !stored.knows(known.extent.last) && !breaks_off;
    let is_remembered =
        |loss: &Loss| knows_all || (!is_rolled_back && loss.position <= known.extent.last.position);
    let mut harms: Vec<_> = added.into_iter().map(|name| (Harm::Added, name, true)).collect();
    let (mut remembered, mut lost) = (BTreeSet::new(), Vec::new());
    for loss in losses {
        let is_mended = loss.is_outdated || is_remembered(&loss);
        harms.push((loss.harm, loss.name.clone(), is_mended));
        if !is_mended {
            lost.push(loss.name);
        } else if !loss.is_outdated {
            remembered.insert(loss.name);
        }
    }
    if lost.contains(&Name::of_record("keyring")) {
        return Err(StoreError::damaged("the row \"keyring\" is lost"));
    }
    let mut alerts = alerts_for(harms);
    if is_rolled_back {
        let message = "the database was put back to an older state; this gateway has restored what it remembers";
        alerts.push(damage::rollback_alert(message.into()));
    }
    if alerts.is_empty() {
        // This gateway had only fallen behind.
        return Ok(Merged { memory: stored, alerts, lost });
    }

    let mut entries = known.entries.clone();
    if !knows_all {
        entries.retain(|name, entry| !stored.knows(entry.made) || remembered.contains(name));
        for (name, theirs) in &stored.entries {
            let is_news = !known.knows(theirs.made);
            let is_common = known.entries.get(name).is_some_and(|ours| ours.made == theirs.made);
            let ours_stands = entries.get(name).is_some_and(|ours| shuts_out(name, ours));
            if is_common || (is_news && !ours_stands) {
                entries.insert(name.clone(), theirs.clone());
            }
        }
    }
    entries.extend(reaches([known, &stored]));
    Ok(Merged { memory: Memory::of(entries, extent_after([known, &stored])), alerts, lost })
}

/// Where both histories have changed a name, such a value wins.
fn shuts_out(name: &Name, entry: &Entry) -> bool {
    name.is_record()
        && match parse(&entry.body) {
            Ok(Record::Person(person)) => person.standing != Standing::Active,
            Ok(Record::Host(host)) => host.revoked.is_some() || entry.until == 0,
            _ => entry.until == 0,
        }
}

/// The merged history has every place that either had.
fn reaches(both: [&Memory; 2]) -> Entries {
    let writers = both.iter().flat_map(|memory| {
        let noted = memory.values(WRITER, "", memory.seen).filter_map(|(id, _)| id.parse().ok());
        noted.chain([memory.extent.last.writer])
    });
    let furthest = |writer| {
        let position = both[0].reach_of(writer).max(both[1].reach_of(writer));
        reach(Place { writer, position })
    };
    writers.filter(|writer| *writer != 0).map(furthest).collect()
}

/// An empty log that starts after both, and continues neither, so that other gateways read it whole.
fn extent_after([ours, theirs]: [&Memory; 2]) -> Extent {
    let position = ours.extent.last.position.max(theirs.extent.last.position);
    let change = std::cmp::max_by_key(ours.extent.change, theirs.extent.change, |last| last.time);
    Extent {
        first: position + 1,
        last: Place { writer: 0, position },
        link: Link::default(),
        change,
    }
}

fn alerts_for(mut harms: Vec<(Harm, Name, bool)>) -> Vec<Event> {
    harms.sort_by_key(|(_, _, is_mended)| *is_mended);
    let named = harms.iter().take(MOST_NAMED);
    let mut alerts: Vec<_> =
        named.map(|(harm, name, is_mended)| harm.alert(&name.to_string(), *is_mended)).collect();
    if harms.len() > MOST_NAMED {
        alerts.push(damage::alert(format!("so it is with {} more rows", harms.len() - MOST_NAMED)));
    }
    alerts
}
