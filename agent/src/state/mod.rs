//! What the agent knows without asking: its identity, and the views that a gateway last sent.
//!
//! Memory is the truth while the agent runs. The disk follows it, and catches up after a fault.

mod disk;
mod edits;

use std::{
    io,
    sync::{Arc, Mutex},
    time::Duration,
};

use avouch_protocol::{
    Account, Bytes, Difference, Digest, Dirs, PersonId, Refusal, SigningKey, frame,
    inventory::Description,
    view::{FleetView, HostView, Trust},
    wire::{Credentials, HeldViews, Mark, Reply, ViewMarks},
};
use avouch_wiring::Upkeep;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use tokio::{sync::watch, task::spawn_blocking, time::sleep};

pub(crate) use self::disk::{expect_enrolled, read_versioned, write_versioned};
use self::edits::Edits;
use crate::lock;

const RETRY: Duration = Duration::from_secs(1);

/// Repairs generated files that something else has changed or removed.
const REAPPLY: Duration = Duration::from_secs(60);

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Identity {
    pub(crate) key: Arc<SigningKey>,
    pub(crate) credentials: Credentials,
    /// The invitation that it came from, and the gateways which that named.
    pub(crate) invitation: Digest,
    pub(crate) gateways: Vec<String>,
}

/// One consistent picture. It is replaced whole, never changed.
#[derive(Clone)]
pub(crate) struct Snapshot {
    pub(crate) identity: Arc<Identity>,
    fleet: Arc<Part<FleetView>>,
    host: Arc<Part<HostView>>,
    is_guarded: bool,
}

/// A view, with the bytes that it came in and their digest. It is empty until a gateway sends one.
#[derive(Default)]
struct Part<T> {
    view: T,
    bytes: Option<Bytes>,
    digest: Option<Digest>,
    mark: Option<Mark>,
}

pub(crate) struct State {
    pub(crate) dirs: Dirs,
    known: watch::Sender<Snapshot>,
    /// The picture that was last written out, and how that went.
    applied: watch::Sender<Option<(Snapshot, Result<(), String>)>>,
    /// The picture whose locks and endings were last carried out.
    enforced: watch::Sender<Option<Snapshot>>,
    /// What the host's set-up was like when it was written out.
    description: watch::Sender<Option<Description>>,
}

impl<T: DeserializeOwned> Part<T> {
    fn decode(
        bytes: Bytes,
        mark: Option<Mark>,
        edit: impl FnOnce(&mut T),
    ) -> Result<Arc<Self>, Refusal> {
        let (mut view, digest) = (frame::decode(&bytes)?, Digest::of(&[&bytes]));
        edit(&mut view);
        Ok(Arc::new(Self { view, bytes: Some(bytes), digest: Some(digest), mark }))
    }
}

impl Snapshot {
    pub(crate) fn new(identity: Identity, is_guarded: bool) -> Self {
        Self { identity: identity.into(), fleet: Arc::default(), host: Arc::default(), is_guarded }
    }

    pub(crate) fn fleet(&self) -> &FleetView {
        &self.fleet.view
    }

    /// Both the credentials and the view name the authorities, and either may be the later word.
    pub(crate) fn trust(&self) -> &Trust {
        let (issued, viewed) = (&self.identity.credentials.trust, &self.fleet().trust);
        let stage = |trust: &Trust| (trust.newest, trust.signing, trust.retired.len());
        if stage(viewed) >= stage(issued) { viewed } else { issued }
    }

    pub(crate) fn host(&self) -> &HostView {
        &self.host.view
    }

    pub(crate) fn has_host_view(&self) -> bool {
        self.host.bytes.is_some()
    }

    /// The locked or retired person whose account this is, or was.
    pub(crate) fn locked_owner(&self, account: &Account) -> Option<&PersonId> {
        self.host().locked.iter().find(|lock| lock.covers(account)).map(|lock| &lock.person)
    }

    /// Present if the fleet wants passwords checked at the gateway here.
    pub(crate) fn emergency_account(&self) -> Option<&avouch_protocol::AccountName> {
        self.host.view.emergency.as_ref()
    }

    fn with_views(
        &self,
        fleet: Option<Bytes>,
        host: Option<Bytes>,
        marks: ViewMarks,
    ) -> Result<Self, Refusal> {
        let restrict = if self.is_guarded { crate::guard::restrict } else { |_: &mut HostView| () };
        Ok(Self {
            identity: self.identity.clone(),
            fleet: fleet.map_or_else(
                || Ok(self.fleet.clone()),
                |it| Part::decode(it, marks.fleet, |_| ()),
            )?,
            host: host.map_or_else(
                || Ok(self.host.clone()),
                |it| Part::decode(it, marks.host, restrict),
            )?,
            is_guarded: self.is_guarded,
        })
    }

    pub(crate) fn marks(&self) -> ViewMarks {
        ViewMarks { fleet: self.fleet.mark.clone(), host: self.host.mark.clone() }
    }

    /// The bytes of the view that has this digest.
    pub(crate) fn view_with(&self, digest: Digest) -> Option<&Bytes> {
        let both = [(self.fleet.digest, &self.fleet.bytes), (self.host.digest, &self.host.bytes)];
        both.into_iter().find(|(own, _)| *own == Some(digest))?.1.as_ref()
    }

    fn held(&self) -> HeldViews {
        HeldViews {
            fleet: self.fleet.digest,
            host: self.host.digest,
            trusts: self.trust().newest,
            has_bytes: true,
        }
    }

    pub(crate) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.identity, &other.identity)
            && Arc::ptr_eq(&self.fleet, &other.fleet)
            && Arc::ptr_eq(&self.host, &other.host)
    }
}

impl State {
    pub(crate) fn load(dirs: &Dirs, is_guarded: bool) -> io::Result<Self> {
        Ok(Self::new(dirs.clone(), Snapshot::read(dirs, is_guarded)?))
    }

    pub(crate) fn new(dirs: Dirs, known: Snapshot) -> Self {
        let (applied, enforced, description) = Default::default();
        Self { dirs, known: watch::Sender::new(known), applied, enforced, description }
    }

    pub(crate) fn known(&self) -> Snapshot {
        self.known.borrow().clone()
    }

    pub(crate) fn changes(&self) -> watch::Receiver<Snapshot> {
        self.known.subscribe()
    }

    pub(crate) fn set_credentials(&self, credentials: Credentials) {
        self.known.send_modify(|known| {
            known.identity = Arc::new(Identity { credentials, ..Identity::clone(&known.identity) });
        });
    }

    pub(crate) fn descriptions(&self) -> watch::Receiver<Option<Description>> {
        self.description.subscribe()
    }

    /// Has the host's files looked at again, and [`Self::applied`] wait for that.
    pub(crate) fn reapply(&self) {
        self.known.send_modify(|known| known.identity = Identity::clone(&known.identity).into());
    }

    /// Waits until all that is known has been written out, and gives the views now in force.
    pub(crate) async fn applied(&self) -> Result<HeldViews, String> {
        let mut applied = self.applied.subscribe();
        loop {
            if let Some((known, result)) = &*applied.borrow_and_update()
                && known.is(&self.known.borrow())
            {
                return result.clone().map(|()| known.held());
            }
            applied.changed().await.map_err(|error| error.to_string())?;
        }
    }

    pub(crate) fn note_enforced(&self, known: Snapshot) {
        self.enforced.send_replace(Some(known));
    }

    /// A gateway takes the views that we hold as our word that they are in force.
    pub(crate) async fn in_force(&self) -> Result<HeldViews, String> {
        let is_current = |it: &Option<Snapshot>| it.as_ref().is_some_and(|it| it.is(&self.known()));
        let _ = self.enforced.subscribe().wait_for(is_current).await.map(drop);
        self.applied().await
    }

    /// Writes every change out, and goes on trying while that fails.
    pub(crate) async fn keep_applied(&self) {
        let (mut changes, mut last) = (self.changes(), Ok(()));
        let (upkeep, edits) = (Arc::<Mutex<Upkeep>>::default(), Edits::new());
        loop {
            let known = changes.borrow_and_update().clone();
            edits.watch();
            let (dirs, copy, upkeep) = (self.dirs.clone(), known.clone(), upkeep.clone());
            let written = spawn_blocking(move || copy.write(&dirs, &mut lock(&upkeep))).await;
            let result = written.unwrap_or_else(|panic| Err(panic.into()));
            let result = result.map(|it| drop(self.description.send_replace(Some(it))));
            let result = result.map_err(|error| format!("{error:#}"));
            match &result {
                _ if result == last => {}
                Ok(()) => tracing::info!("the agent's files are up to date again"),
                Err(error) => tracing::error!(error, "cannot update the agent's files; retrying"),
            }
            last = result.clone();
            self.applied.send_replace(Some((known, result)));
            tokio::select! {
                _ = changes.changed() => {}
                () = edits.next() => {}
                () = sleep(if last.is_ok() { REAPPLY } else { RETRY }) => {}
            }
        }
    }

    pub(crate) fn learn(&self, reply: Reply) -> Result<(), Refusal> {
        let known = self.known();
        let (fleet, host, marks) = match reply {
            Reply::View { fleet, host, marks } => (fleet, host, marks),
            Reply::Differences { fleet, host, marks } => {
                let apply = |difference: Option<Difference>, old: &Option<Bytes>| {
                    let old = old.as_deref().unwrap_or_default();
                    difference.map(|news| news.apply(old).ok_or(Refusal::Malformed)).transpose()
                };
                (apply(fleet, &known.fleet.bytes)?, apply(host, &known.host.bytes)?, marks)
            }
            other => return Err(other.into_refusal()),
        };
        let learnt = known.with_views(fleet, host, marks)?;
        self.known.send_if_modified(|now| !std::mem::replace(now, learnt).is(now));
        Ok(())
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use avouch_pki::{HostRequest, Keyring};
    use avouch_protocol::{Id, Span, Timestamp, view::LockedAccount};

    use super::*;

    /// The host `db1`, just enrolled, with credentials good for a day.
    pub(crate) fn known() -> Snapshot {
        let (key, now) = (Arc::new(SigningKey::generate()), Timestamp::now());
        let name = &"db1".parse().unwrap();
        let host =
            HostRequest { id: Id::random(), name, aliases: &[], key: key.public(), ssh_key: None };
        let credentials = Keyring::generate(now).unwrap().certify_host(&host, now, Span::days(1));
        let (credentials, invitation) = (credentials.unwrap(), Digest::random());
        Snapshot::new(Identity { key, credentials, invitation, gateways: Vec::new() }, false)
    }

    pub(crate) fn viewing(fleet: &FleetView, host: &HostView) -> Snapshot {
        let (fleet, host) = (frame::encode(fleet).into(), frame::encode(host).into());
        known().with_views(Some(fleet), Some(host), ViewMarks::default()).unwrap()
    }

    pub(crate) fn account(name: &str, uid: u32) -> Account {
        Account { name: name.parse().unwrap(), uid, system: uid < 1000 }
    }

    pub(crate) fn locking(account: &str, by_pattern: bool) -> HostView {
        let (account, person) = (account.parse().unwrap(), "alice".parse().unwrap());
        let (uid, ends_processes, keeps_logins) = (None, true, false);
        let lock = LockedAccount { account, person, by_pattern, uid, ends_processes, keeps_logins };
        HostView { locked: vec![lock], ..HostView::default() }
    }

    #[test]
    fn the_later_of_the_views_and_the_credentials_trust_holds() {
        let signing = |newest, signing| {
            let trust = Trust { newest, signing, ..Trust::default() };
            let fleet = FleetView { trust, ..FleetView::default() };
            viewing(&fleet, &HostView::default()).trust().signing
        };
        assert_eq!((signing(0, 0), signing(2, 2)), (1, 2));
    }

    #[test]
    fn a_lock_spares_uid_0_and_a_lock_by_pattern_spares_system_accounts() {
        let is_locked = |by_pattern, uid| {
            let known = viewing(&FleetView::default(), &locking("pat", by_pattern));
            known.locked_owner(&account("pat", uid)).is_some()
        };
        assert_eq!([0, 7, 1000].map(|uid| is_locked(false, uid)), [false, true, true]);
        assert_eq!([0, 7, 1000].map(|uid| is_locked(true, uid)), [false, false, true]);
    }
}
