//! Reads entries, and proves each by the one after it.

use avouch_protocol::Digest;

use super::{
    entry::{self, Entry, Link},
    extent::Extent,
    memory::Entries,
};
use crate::{
    damage::Harm,
    engine::{Engine, Query},
    error::StoreError,
    name::Name,
};

/// What is proved of an entry that has yet to be read.
#[derive(Clone)]
pub(crate) struct Expected {
    pub(crate) position: u64,
    pub(crate) hash: Digest,
    /// Absent if the entry after it is lost.
    link: Option<Link>,
}

/// An entry that is not as a gateway wrote it.
pub(crate) struct Loss {
    pub(crate) name: Name,
    pub(crate) position: u64,
    pub(crate) harm: Harm,
    /// A later entry gives its name another value.
    pub(crate) is_outdated: bool,
}

pub(crate) struct Stretch {
    /// A name whose latest entry is lost has none.
    pub(crate) entries: Entries,
    pub(crate) losses: Vec<Loss>,
    /// The names in rows past its end.
    pub(crate) added: Vec<Name>,
    /// The entry before it, or the one at which the proof broke off.
    pub(crate) before: Expected,
    /// Two entries in a row are lost.
    pub(crate) breaks_off: bool,
}

impl Expected {
    pub(crate) fn last_of(extent: &Extent) -> Self {
        Self::by(extent.link.clone(), extent.last.position)
    }

    fn by(link: Link, position: u64) -> Self {
        Self { position, hash: link.hash, link: Some(link) }
    }
}

/// Asks for every row from this position on.
pub(crate) fn from(first: u64) -> Query {
    (entry::SELECT.into(), vec![first.into(), u64::MAX.into()])
}

impl Stretch {
    /// From `first` to the log's end.
    pub(crate) fn to_end(
        engine: &mut dyn Engine,
        first: u64,
        extent: &Extent,
    ) -> Result<Self, StoreError> {
        Self::read(engine, (first, u64::MAX), Expected::last_of(extent))
    }

    /// From `first` to `last`. Any row after that and up to `limit` counts as added.
    pub(crate) fn read(
        engine: &mut dyn Engine,
        (first, limit): (u64, u64),
        last: Expected,
    ) -> Result<Self, StoreError> {
        let rows = engine.query(entry::SELECT, &[first.into(), limit.into()])?;
        let mut rows = rows.into_iter().rev().peekable();
        let (entries, losses, added) = Default::default();
        let mut stretch = Self { entries, losses, added, before: last, breaks_off: false };
        let end = stretch.before.position;
        while let Some(row) = rows.next_if(|row| row.number(7).is_ok_and(|at| at > end)) {
            stretch.added.push(crate::row::name_of(&row));
        }
        while stretch.before.position >= first.max(1) && !stretch.breaks_off {
            let wanted = stretch.before.position;
            match rows.next_if(|row| row.number(7).is_ok_and(|at| at == wanted)) {
                Some(row) => stretch.take(Entry::of(&row)),
                None => stretch.lose(Harm::Deleted),
            }
        }
        Ok(stretch)
    }

    pub(crate) fn is_whole(&self) -> bool {
        self.losses.is_empty() && self.added.is_empty()
    }

    fn take(&mut self, found: Option<(Name, Entry, Link)>) {
        let is_proved = |(name, entry, link): &(Name, Entry, Link)| {
            entry.link(name, link).hash == self.before.hash
        };
        let Some((name, entry, link)) = found.filter(is_proved) else {
            return self.lose(Harm::Changed);
        };
        self.before = Expected::by(link, entry.position - 1);
        self.entries.entry(name).or_insert(entry);
    }

    fn lose(&mut self, harm: Harm) {
        let Some(Link { earlier, name, .. }) = self.before.link.take() else {
            self.breaks_off = true;
            return;
        };
        let position = self.before.position;
        let is_outdated = self.entries.contains_key(&name);
        // This keeps an older value from taking its place.
        let deletion = Entry { body: String::new(), until: 0, made: Default::default(), position };
        self.entries.entry(name.clone()).or_insert(deletion);
        self.losses.push(Loss { name, position, harm, is_outdated });
        self.before = Expected { position: position - 1, hash: earlier, link: None };
    }
}
