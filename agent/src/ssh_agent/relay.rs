//! The way to the person's own agent, which `IdentityAgent` has put us in front of.

use std::{
    collections::VecDeque,
    ffi::OsString,
    fs::File,
    io,
    os::{
        fd::AsRawFd,
        unix::{
            ffi::OsStringExt,
            fs::{FileTypeExt, MetadataExt},
        },
    },
    path::{Path, PathBuf},
    sync::{Arc, Mutex},
    time::Duration,
};

use avouch_protocol::frame;
use tokio::{net::UnixStream, time::timeout};

use super::message::MAX_MESSAGE;
use crate::{caller::Caller, lock, lookups::Lookups};

/// For finding the own agent, and again for reaching it. A dead one delays a login by no more.
pub(super) const QUICK: Duration = Duration::from_secs(2);

/// For a request that may wait for a confirmation or the touch of a key.
pub(super) const PATIENT: Duration = Duration::from_secs(120);

/// OpenSSH's agent takes no more binds than this, and a real one is far smaller than this.
const MAX_BINDS: usize = 16;
const MAX_BIND: usize = 16 << 10;

/// The size of `sun_path`.
const MAX_PATH: usize = 108;

const MAX_REMEMBERED: usize = 8192;

#[derive(Default)]
pub(crate) struct OwnAgents {
    /// Reading a process's environment and following its path can both be made to hang, so each
    /// UID's searches take turns on a thread.
    searches: Lookups<u32, (i32, Option<Found>)>,
    /// Under `ControlPersist` ssh overwrites its environment, but not before it has logged in.
    remembered: Mutex<VecDeque<(Session, PathBuf)>>,
}

/// A UID, and the ID of one of its ssh connections.
type Session = (u32, Vec<u8>);

#[derive(Clone)]
struct Found {
    path: PathBuf,
    socket: Arc<File>,
}

/// One socket's connection to the own agent, made when first needed and never made twice.
pub(super) struct Relay<'a> {
    own_agents: &'a OwnAgents,
    caller: &'a Caller,
    session: Option<Session>,
    /// The own agent must hear every bind, or it could not enforce the limits on its keys.
    binds: Vec<Vec<u8>>,
    binds_sent: usize,
    link: Link,
}

enum Link {
    Untried,
    Open(UnixStream),
    Absent,
}

impl<'a> Relay<'a> {
    pub(super) fn new(own_agents: &'a OwnAgents, caller: &'a Caller) -> Self {
        let link = if caller.is_sshd() { Link::Absent } else { Link::Untried };
        Self { own_agents, caller, session: None, binds: Vec::new(), binds_sent: 0, link }
    }

    pub(super) fn serve_session(&mut self, id: &[u8]) {
        self.session = Some((self.caller.uid, id.to_vec()));
    }

    pub(super) fn note_bind(&mut self, message: &[u8]) {
        match self.binds.len() < MAX_BINDS && message.len() <= MAX_BIND {
            true => self.binds.push(message.to_vec()),
            false => self.link = Link::Absent,
        }
    }

    /// The own agent's reply. After a failure its replies might be out of step, so it is dropped.
    pub(super) async fn ask(&mut self, message: &[u8], deadline: Duration) -> Option<Vec<u8>> {
        let mut stream = timeout(QUICK, self.prepare()).await.ok()??;
        let reply = timeout(deadline, exchange(&mut stream, message)).await.ok()??;
        self.link = Link::Open(stream);
        Some(reply)
    }

    async fn prepare(&mut self) -> Option<UnixStream> {
        let mut stream = match std::mem::replace(&mut self.link, Link::Absent) {
            Link::Untried => self.own_agents.connect(self.caller, self.session.as_ref()).await?,
            Link::Open(stream) => stream,
            Link::Absent => return None,
        };
        // An agent that knows nothing of binds refuses them, as it would have refused ssh.
        for bind in &self.binds[self.binds_sent..] {
            exchange(&mut stream, bind).await?;
        }
        self.binds_sent = self.binds.len();
        Some(stream)
    }
}

async fn exchange(stream: &mut UnixStream, message: &[u8]) -> Option<Vec<u8>> {
    frame::write(stream, &frame::wrap(message)).await.ok()?;
    frame::read(stream, MAX_MESSAGE).await.ok()?
}

impl OwnAgents {
    /// We connect as root to a path that the caller chose. So the socket must be the caller's own
    /// before we connect, and the process behind it before we send a byte.
    async fn connect(&self, caller: &Caller, session: Option<&Session>) -> Option<UnixStream> {
        let Found { path, socket } =
            self.find(caller, session.and_then(|it| self.recall(it))).await?;
        let stream =
            UnixStream::connect(format!("/proc/self/fd/{}", socket.as_raw_fd())).await.ok()?;
        let peer = stream.peer_cred().ok()?;
        let is_ourselves = peer.pid().is_some_and(|pid| pid.unsigned_abs() == std::process::id());
        if peer.uid() != caller.uid || is_ourselves {
            return None;
        }
        session.into_iter().for_each(|session| self.remember(session, &path));
        Some(stream)
    }

    async fn find(&self, caller: &Caller, recalled: Option<PathBuf>) -> Option<Found> {
        loop {
            let (process, recalled) = (caller.process.clone(), recalled.clone());
            let search = move |uid: &u32| {
                let named = || process.initial_variable("SSH_AUTH_SOCK").map(OsString::from_vec);
                let path = recalled.or_else(|| named().map(PathBuf::from));
                let found =
                    path.filter(|path| path.as_os_str().len() <= MAX_PATH).and_then(|path| {
                        let socket = own_socket(process.locate(&path).map(File::from), *uid)?;
                        Some(Found { path, socket: socket.into() })
                    });
                (process.pid, found)
            };
            let (searched, found) = self.searches.run(caller.uid, QUICK, search).await?;
            if searched == caller.process.pid {
                return found;
            }
        }
    }

    fn recall(&self, session: &Session) -> Option<PathBuf> {
        let remembered = lock(&self.remembered);
        remembered.iter().find(|(known, _)| known == session).map(|(_, path)| path.clone())
    }

    fn remember(&self, session: &Session, path: &Path) {
        let mut remembered = lock(&self.remembered);
        remembered.retain(|(known, _)| known != session);
        remembered.push_front((session.clone(), path.to_owned()));
        remembered.truncate(MAX_REMEMBERED);
    }
}

fn own_socket(located: io::Result<File>, uid: u32) -> Option<File> {
    let is_own = |file: &File| {
        file.metadata().is_ok_and(|found| found.file_type().is_socket() && found.uid() == uid)
    };
    located.ok().filter(is_own)
}
