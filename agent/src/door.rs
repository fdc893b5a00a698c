//! Accepts connections on a socket that anyone may open, so that no one can crowd out the rest.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
    time::Duration,
};

use avouch_protocol::Refusal;
use tokio::{
    net::{UnixListener, UnixStream},
    task::JoinSet,
    time::{Instant, sleep},
};

use crate::{caller::Caller, daemon::Agent, lock};

/// Connections at once from one real UID. Root serves every login of the host, and has more.
const PER_UID: usize = 128;
const FOR_ROOT: usize = 2048;

/// A connection takes up to three descriptors, there are three doors, and root needs its share.
const DESCRIPTORS_PER_PLACE: usize = 16;

const LOG_EVERY: Duration = Duration::from_secs(60);

pub(crate) struct Door {
    listener: UnixListener,
    crowd: Arc<Mutex<Crowd>>,
    last_logged: Option<Instant>,
}

struct Crowd {
    by_uid: HashMap<u32, usize>,
    /// Places left for everyone but root, together.
    places: usize,
}

/// One connection's place, given back when dropped.
struct Place {
    crowd: Arc<Mutex<Crowd>>,
    uid: u32,
}

impl Door {
    pub(crate) fn new(listener: UnixListener, descriptors: usize) -> Self {
        let crowd = Crowd { by_uid: HashMap::new(), places: descriptors / DESCRIPTORS_PER_PLACE };
        Self { listener, crowd: Arc::new(Mutex::new(crowd)), last_logged: None }
    }

    /// Serves each caller in a task of its own, until dropped. One that is turned away is told so,
    /// for PAM must be able to tell a crowded agent from an absent one.
    pub(crate) async fn serve<F: Future<Output = ()> + Send + 'static>(
        mut self,
        agent: &Arc<Agent>,
        serve: fn(Arc<Agent>, Caller, UnixStream) -> F,
        turn_away: fn(Refusal) -> Vec<u8>,
    ) {
        let mut served = JoinSet::new();
        loop {
            let stream = self.accept().await;
            while served.try_join_next().is_some() {}
            match self.admit(&stream) {
                Ok((caller, place)) => {
                    let serving = serve(agent.clone(), caller, stream);
                    served.spawn(async move { (serving.await, drop(place)) });
                }
                Err(refusal) => say_last(stream, &turn_away(refusal)),
            }
        }
    }

    async fn accept(&mut self) -> UnixStream {
        loop {
            match self.listener.accept().await {
                Ok((stream, _)) => return stream,
                Err(error) => self.log(format_args!("cannot accept a connection: {error}")),
            }
            sleep(Duration::from_millis(50)).await;
        }
    }

    fn admit(&mut self, stream: &UnixStream) -> Result<(Caller, Place), Refusal> {
        let caller = Caller::of(stream).map_err(|error| {
            tracing::debug!(%error, "a caller has ended, or is hidden from us");
            Refusal::LookupFailed
        })?;
        let uid = caller.real_uid;
        if !lock(&self.crowd).enter(uid) {
            self.log(format_args!("turning away UID {uid}, for too many open connections"));
            return Err(Refusal::Busy);
        }
        Ok((caller, Place { crowd: self.crowd.clone(), uid }))
    }

    fn log(&mut self, message: std::fmt::Arguments<'_>) {
        if self.last_logged.is_none_or(|last| last.elapsed() >= LOG_EVERY) {
            self.last_logged = Some(Instant::now());
            tracing::warn!("{message}");
        }
    }
}

/// A new socket's buffer always has room for a short message, so this never waits.
fn say_last(stream: UnixStream, message: &[u8]) {
    let _ = stream.into_std().and_then(|mut it| std::io::Write::write_all(&mut it, message));
}

impl Crowd {
    fn enter(&mut self, uid: u32) -> bool {
        let inside = self.by_uid.get(&uid).copied().unwrap_or_default();
        let has_room =
            if uid == 0 { inside < FOR_ROOT } else { inside < PER_UID && self.places > 0 };
        if has_room {
            self.by_uid.insert(uid, inside + 1);
            self.places -= usize::from(uid != 0);
        }
        has_room
    }

    fn leave(&mut self, uid: u32) {
        if let Some(others) = self.by_uid.remove(&uid).map(|inside| inside - 1).filter(|n| *n > 0) {
            self.by_uid.insert(uid, others);
        }
        self.places += usize::from(uid != 0);
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        lock(&self.crowd).leave(self.uid);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_uid_takes_all_the_places_and_no_crowd_takes_roots() {
        let mut crowd = Crowd { by_uid: HashMap::new(), places: PER_UID + 5 };
        let mut entered = |uid| (0..5000).filter(|_| crowd.enter(uid)).count();
        assert_eq!([1, 2, 3, 0].map(&mut entered), [PER_UID, 5, 0, FOR_ROOT]);
        crowd.leave(1);
        assert!(crowd.enter(3));
    }
}
