//! What the ssh at the other end was told to do. We stand where its own agent stood, and so must
//! do as that would have, and keep a ticket from taking the place of a key that was asked for.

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
            net::UnixStream,
        },
    },
    path::{Path, PathBuf},
    sync::{Mutex, mpsc},
    time::Duration,
};

use avouch_protocol::{AccountName, Dirs, SshName, local};
use avouch_wiring::{Invocation, Runner};
use nix::{
    sys::socket::{getsockopt, sockopt},
    unistd::{Uid, User, geteuid, setfsgid, setfsuid},
};

use crate::{
    caller::{Caller, Process, ProcessId},
    lock,
    lookups::Lookups,
    ssh_program,
};

/// ssh has just read the same files, so only a file server that has gone away takes this long.
const DEADLINE: Duration = Duration::from_secs(10);

/// The size of `sun_path`.
const MAX_PATH: usize = 108;

const MAX_REMEMBERED: usize = 8192;

#[derive(Default)]
pub(crate) struct Clients {
    /// Reading a process's memory and its files can be made to hang, so each UID's searches take
    /// turns on a thread.
    searches: Lookups<u32, ()>,
    /// Under `ControlPersist` ssh overwrites its environment, but not before it has logged in.
    own_agents: Mutex<VecDeque<(Session, PathBuf)>>,
    approaches: Mutex<VecDeque<((u32, ProcessId), Approach)>>,
}

/// A UID, and what tells one of its ssh connections from the others.
type Session = (u32, Vec<u8>);

/// Where an ssh has said that it is going.
pub(super) struct Approach {
    pub(super) host: SshName,
    pub(super) account: Option<AccountName>,
    /// It will show which server it has reached, so all this can only narrow a ticket.
    pub(super) will_bind: bool,
}

#[derive(Default)]
pub(super) struct Client {
    pub(super) own_agent: Option<UnixStream>,
    /// Absent if they cannot be read, and then no ticket is offered.
    pub(super) settings: Option<Settings>,
}

pub(super) struct Settings {
    pub(super) host: Option<SshName>,
    /// The account that the person named.
    pub(super) account: Option<AccountName>,
    /// A bind on its socket can be its own.
    pub(super) can_bind: bool,
    /// A key was named for this host.
    pub(super) names_key: bool,
    pub(super) key_files: usize,
    /// As [`Invocation::only_keys`].
    pub(super) only_keys: Option<String>,
}

impl Clients {
    /// A shell stands between `helper` and an ssh that will bind.
    pub(crate) fn expect(&self, helper: &Caller, approach: Approach) {
        let ssh = helper.process.ancestors().nth(approach.will_bind.into());
        if let Some(ssh) = ssh.and_then(|it| it.id().ok()) {
            remember(&self.approaches, (helper.uid, ssh), approach);
        }
    }

    pub(super) fn approach_of(&self, caller: &Caller) -> Option<Approach> {
        let (ssh, mut all) = ((caller.uid, caller.process.id().ok()?), lock(&self.approaches));
        let at = all.iter().position(|(known, _)| *known == ssh)?;
        all.remove(at).map(|(_, approach)| approach)
    }

    /// `host` is the name that ssh connected to, if it is logging in there now.
    pub(super) async fn examine(
        &self,
        dirs: &Dirs,
        caller: &Caller,
        session: Option<&[u8]>,
        host: Option<&SshName>,
    ) -> Client {
        let session = session.map(|id| (caller.uid, id.to_vec()));
        let recalled = lock(&self.own_agents)
            .iter()
            .find(|it| host.is_none() && Some(&it.0) == session.as_ref())
            .map(|it| it.1.clone());
        loop {
            let (process, recalled, host) =
                (caller.process.clone(), recalled.clone(), host.cloned());
            let (sender, found) = mpsc::channel();
            let dirs = dirs.clone();
            let search =
                move |uid: &u32| drop(sender.send(search(&dirs, &process, *uid, host, recalled)));
            if self.searches.run(caller.uid, DEADLINE, search).await.is_none() {
                return Client::default();
            }
            // Otherwise the search that has ended was another's.
            if let Ok((client, path)) = found.try_recv() {
                session
                    .zip(path)
                    .into_iter()
                    .for_each(|(it, path)| remember(&self.own_agents, it, path));
                return client;
            }
        }
    }
}

fn remember<K: PartialEq, V>(all: &Mutex<VecDeque<(K, V)>>, key: K, value: V) {
    let mut all = lock(all);
    all.retain(|(known, _)| *known != key);
    all.push_front((key, value));
    all.truncate(MAX_REMEMBERED);
}

/// Runs on a thread of its own, which takes on the caller's rights to files: root has too many, and
/// on a home folder from NFS too few. Also gives the path of the own agent.
fn search(
    dirs: &Dirs,
    process: &Process,
    uid: u32,
    host: Option<SshName>,
    recalled: Option<PathBuf>,
) -> (Client, Option<PathBuf>) {
    let user = User::from_uid(Uid::from_raw(uid)).ok().flatten();
    let arguments = process.arguments().unwrap_or_default();
    let environment = environment_of(process, dirs, uid);
    let variable = |name: &str| variable_in(&environment, name);
    if take_rights_of(process, uid).is_err() {
        return (Client::default(), None);
    }
    let runner = user.map(|User { name, uid, dir: home, .. }| {
        let [root, cwd] = process.folders();
        Runner { name, uid: uid.as_raw(), home, root, cwd }
    });
    let read = |(runner, rest)| {
        let read = Invocation::read(runner, rest, host.as_ref().map(SshName::as_str));
        read.inspect_err(|error| tracing::debug!(%error, "cannot read a caller's ssh config")).ok()
    };
    let invocation = runner.as_ref().zip(arguments.get(1..)).and_then(read);
    let path = recalled.or_else(|| match &invocation {
        Some(invocation) => invocation.own_agent(variable),
        None => variable("SSH_AUTH_SOCK"),
    });
    let own_agent = path.as_ref().and_then(|path| connect(process, path, uid).ok());
    let can_bind = process.program().and_then(ssh_program::can_bind).unwrap_or(false);
    let settings = invocation.map(|it| Settings {
        can_bind,
        host: it.host().parse().ok(),
        account: it.get("User").and_then(|line| line.value().parse().ok()),
        names_key: it.named_key().is_some(),
        key_files: it.key_files(),
        only_keys: it.only_keys(),
    });
    let path = path.filter(|_| own_agent.is_some());
    (Client { own_agent, settings }, path)
}

/// For this thread's use of files, and no other's.
fn take_rights_of(process: &Process, uid: u32) -> io::Result<()> {
    // An agent that is being tried out serves only its own account.
    if !geteuid().is_root() {
        return Ok(());
    }
    let (gid, groups) = process.groups()?;
    let groups: Vec<_> = groups.into_iter().map(rustix::process::Gid::from_raw).collect();
    rustix::thread::set_thread_groups(&groups)?;
    setfsgid(gid.into());
    setfsuid(uid.into());
    Ok(())
}

/// Its environment. If it is the proxy of an ssh that passed our socket on, the agent is that ssh's own.
fn environment_of(process: &Process, dirs: &Dirs, uid: u32) -> Vec<u8> {
    let is_heir = |environment: &[u8]| {
        variable_in(environment, "SSH_AUTH_SOCK")
            .is_some_and(|agent| avouch_wiring::leads_to_us(dirs, &agent))
    };
    let own = process.initial_environment();
    if !is_heir(&own) {
        return own;
    }
    let ancestors = process.ancestors().take(avouch_wiring::MOST_HEIRS);
    let callers =
        ancestors.take_while(|ancestor| ancestor.uids().is_ok_and(|uids| uids == (uid, uid)));
    let mut environments = callers.map(|ancestor| ancestor.initial_environment());
    let first = environments.find(|environment| !is_heir(environment));
    let agent = first.and_then(|first| variable_in(&first, "SSH_AUTH_SOCK")).unwrap_or_default();
    // The first value counts.
    [b"SSH_AUTH_SOCK=", agent.as_os_str().as_encoded_bytes(), b"\0", &own].concat()
}

fn variable_in(environment: &[u8], name: &str) -> Option<PathBuf> {
    let mut variables = environment.split(|byte| *byte == 0);
    let value =
        variables.find_map(|each| each.strip_prefix(name.as_bytes())?.strip_prefix(b"="))?;
    Some(OsString::from_vec(value.to_vec()).into())
}

/// The other end sees root, at a path that the caller chose. So the socket must be the caller's own
/// before we connect, and the process behind it before we send a byte.
fn connect(process: &Process, path: &Path, uid: u32) -> io::Result<UnixStream> {
    let require = |holds: bool| holds.then_some(()).ok_or(io::ErrorKind::PermissionDenied);
    require(path.as_os_str().len() <= MAX_PATH)?;
    let socket = File::from(process.locate(path)?);
    require(socket.metadata().is_ok_and(|it| it.file_type().is_socket() && it.uid() == uid))?;
    let stream = local::connect(
        Path::new(&format!("/proc/self/fd/{}", socket.as_raw_fd())),
        local::DEADLINE,
    )?;
    let peer = getsockopt(&stream, sockopt::PeerCredentials)?;
    require(peer.uid() == uid && peer.pid().unsigned_abs() != std::process::id())?;
    stream.set_nonblocking(true).map(|()| stream)
}
