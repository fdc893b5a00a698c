//! Marks, by which others show that the store has been put back, and the halt that follows.

use avouch_protocol::{Digest, Id, Timestamp, wire::Mark};
use serde::{Deserialize, Serialize};

use crate::{
    damage::{self, Damage, Harm},
    error::StoreError,
    keys::Keys,
    log::{entry::Place, extent::Change, memory::Memory},
    state,
    transaction::Transaction,
    values::State,
};

const LABEL: &str = "avouch mark 2";

/// What a mark says: how far the store had come at one time.
#[derive(Clone, Serialize, Deserialize)]
pub struct Seen {
    pub time: Timestamp,
    last: Place,
    change: Change,
    last_event: u64,
    /// The view that it came with.
    pub view: Option<MarkedView>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct MarkedView {
    /// Absent for the fleet's.
    pub host: Option<Id>,
    pub digest: Digest,
    pub length: usize,
}

/// What a mark shows to be missing.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Missing {
    Nothing,
    /// Only logins, and that is news.
    Logins,
    Changes,
}

/// Losses that are known. Each covers the marks that were given until then.
#[derive(Default, Serialize, Deserialize)]
struct Accepted {
    changes: Timestamp,
    logins: Timestamp,
    /// An entry was lost, and any earlier view may hold what it said.
    entry: Timestamp,
}
state!(Accepted = "accepted losses");

impl Seen {
    pub(crate) fn of(memory: &Memory, view: Option<MarkedView>, time: Timestamp) -> Self {
        let (last, change) = (memory.extent.last, memory.extent.change);
        Self { time, last, change, last_event: memory.head.last, view }
    }

    /// The same for every mark that came with these bytes in this state of the store.
    pub fn id(&self) -> String {
        let Place { writer, position } = self.change.place;
        let host = self.view.and_then(|view| view.host).map(|id| id.to_string());
        let digest = self.view.map(|view| view.digest.to_string());
        format!("{writer} {position} {} {}", host.unwrap_or_default(), digest.unwrap_or_default())
    }

    pub(crate) fn seal(&self, keys: &Keys) -> Mark {
        Mark(keys.seal(LABEL, self))
    }
}

impl Transaction<'_> {
    /// Absent if no gateway gave the mark, or one did under another `master.key`.
    pub fn open_mark(&self, Mark(sealed): &Mark) -> Option<Seen> {
        self.directory.keys.unseal(LABEL, sealed)
    }

    /// Compares what a host has seen with this store. A loss that is news raises an alert, and one of
    /// changes halts the fleet.
    pub fn compare(&mut self, host: &str, seen: &Seen) -> Result<Missing, StoreError> {
        let accepted: Accepted = self.get("")?.unwrap_or_default();
        if !self.memory.knows(seen.change.place) {
            if seen.time > accepted.changes {
                self.halt_for_rollback(host, seen.change.time, seen.time)?;
            }
            return Ok(Missing::Changes);
        }
        if seen.time <= accepted.entry {
            return Ok(Missing::Changes);
        }
        let lacks_logins = !self.memory.knows(seen.last) || seen.last_event > self.head.last;
        if !lacks_logins || seen.time <= accepted.logins.max(accepted.changes) {
            return Ok(Missing::Nothing);
        }
        self.put("", &Accepted { logins: self.now.max(seen.time), ..accepted }, Timestamp::MAX);
        self.raise(damage::rollback_alert(format!(
            "the database was put back to an older state, and lacks the logins that {host} saw by {}; \
             no change of access is known to be lost, so there is nothing to do",
            seen.time.readable()
        )));
        Ok(Missing::Logins)
    }

    /// When the latest change was made, other than by a login.
    pub fn last_changed(&self) -> Timestamp {
        self.memory.extent.change.time
    }

    pub(crate) fn halt_for_rollback(
        &mut self,
        seen_by: &str,
        changed: Timestamp,
        marked: Timestamp,
    ) -> Result<(), StoreError> {
        let mut damage: Damage = self.get("")?.unwrap_or_default();
        if damage.rolled_back.is_some_and(|known| known.max(self.now) >= marked) {
            return Ok(());
        }
        if damage.rolled_back.replace(marked).is_none() {
            let remark = format!(
                "the database was put back to an older state: its last change is of {}, and {seen_by} has seen a change of {}",
                self.last_changed().readable(),
                changed.readable()
            );
            self.raise(damage::rollback_alert(format!(
                "{remark}; the fleet is halted until root on a gateway runs `avouch gateway reseal --force`"
            )));
            damage.remarks.push(remark);
        }
        self.put("", &damage, Timestamp::MAX);
        Ok(())
    }

    pub(crate) fn halt_for_loss(&mut self, rows: Vec<String>) -> Result<(), StoreError> {
        let mut damage: Damage = self.get("")?.unwrap_or_default();
        damage.rows.extend(rows);
        self.put("", &damage, Timestamp::MAX);
        let accepted: Accepted = self.get("")?.unwrap_or_default();
        self.put("", &Accepted { entry: self.now, ..accepted }, Timestamp::MAX);
        self.raise(damage::alert(StoreError::Halted.to_string()));
        Ok(())
    }

    /// Accepts the store as it is, and ends a halt.
    pub fn resume(&mut self) -> Result<(), StoreError> {
        let marked = self.get::<Damage>("")?.and_then(|damage| damage.rolled_back);
        let accepted: Accepted = self.get("")?.unwrap_or_default();
        let changes = self.now.max(marked.unwrap_or_default());
        self.put("", &Accepted { changes, ..accepted }, Timestamp::MAX);
        self.delete::<Damage>("");
        Ok(())
    }

    /// For a row of `state` that the log shows to be out of date.
    pub fn discard_put_back<T: State>(&mut self, key: &str) {
        self.delete::<T>(key);
        self.raise(Harm::PutBack.alert(&format!("{} {key}", T::KIND), true));
    }
}
