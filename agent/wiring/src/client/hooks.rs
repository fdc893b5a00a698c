//! The commands that ssh runs, as the person who runs ssh.

use std::{
    env,
    ffi::OsStr,
    fs,
    io::{self, Read, Write},
    os::unix::{ffi::OsStrExt, fs::MetadataExt},
    path::{Path, PathBuf},
    time::Duration,
};

use avouch_pki::HostKey;
use avouch_protocol::{
    Dirs, HostName, SshName, frame,
    local::{self, Reply, Request},
};

use nix::unistd::{self, User};

use super::{links, names::Names};
use crate::paths;

/// What a stopped agent adds to each ssh, and so also the most that a busy one may take.
const DEADLINE: Duration = Duration::from_millis(1500);

/// A message number that the ssh-agent protocol reserves, so that ssh never sends it, and the reply.
const PROBE: [u8; 1] = [0];
const SUCCESS: u8 = 6;

/// ssh's `KnownHostsCommand`, once a server has shown `key`. `host` is the name that ssh connected
/// to, and `typed` the one that it was given.
pub fn approach(dirs: &Dirs, [host, typed, account, key]: [&str; 4]) {
    let names = Names::open(dirs).ok();
    let mut candidates = [host, typed].into_iter().flat_map(str::parse::<SshName>);
    let name = candidates.find(|name| names.as_ref().is_some_and(|it| it.host(name).is_some()));
    if let Some((names, name)) = names.as_ref().zip(name.as_ref()) {
        let _ = io::stdout().write_all(known_hosts(names, name, key).as_bytes());
    }
    let is_well = name.is_none_or(|host| {
        let request = Request::Approach { host, account: account.parse().ok() };
        matches!(local::ask(&dirs.agent_socket(), &request, DEADLINE), Ok(Reply::Done))
    });
    let link = env::var_os("SSH_AUTH_SOCK").map(PathBuf::from);
    if let Some(link) = link.filter(|link| link.starts_with(paths::agent_links(dirs))) {
        turn(dirs, &link, is_well);
    }
}

/// ssh's `Match exec`, for an account that may have changed its group. It turns the link before ssh
/// starts any proxy, and says whether ssh has the account's own group, and so can run [`approach`].
pub fn prepare(dirs: &Dirs) -> bool {
    let Ok(Some(user)) = User::from_uid(unistd::getuid()) else { return false };
    turn(dirs, &links::link_of(dirs, &user.name), true);
    // Root in a user namespace can set no groups.
    let is_real = !user.uid.is_root() || fs::metadata("/etc/ssh").is_ok_and(|ssh| ssh.uid() == 0);
    unistd::getgid() == user.gid && is_real
}

/// To our socket if ssh loses nothing by that, and otherwise to the person's own agent.
fn turn(dirs: &Dirs, link: &Path, is_well: bool) {
    let own = own_agent(dirs);
    let socket = dirs.ssh_agent_socket();
    let can_serve = is_well && !is_foreign(own.as_deref()) && probe(&socket).is_ok();
    let _ = links::turn(link, &if can_serve { socket } else { own.unwrap_or("/".into()) });
}

/// A key that is not the host's gets no line, so ssh judges it as it would without us: the name
/// may lead to a container's sshd, or the address be another machine's by now.
fn known_hosts(names: &Names, name: &SshName, key: &str) -> String {
    let keys = names.host(name).map(|it| it.keys).unwrap_or_default();
    let line = HostKey::from_base64(key).and_then(|key| match key.fingerprint() {
        own if keys.contains(&own) => Some(format!("* {}\n", key.line())),
        other => names.is_revoked(&other).then(|| format!("@revoked * {}\n", key.line())),
    });
    line.unwrap_or_default()
}

/// ssh's `Match exec`. With a route: whether that pair of accounts holds for the host. Without:
/// whether the host is in the fleet, and ssh can use our socket.
pub fn covers(dirs: &Dirs, host: &str, route: Option<&str>) -> bool {
    let (Ok(names), Ok(name)) = (Names::open(dirs), host.parse()) else { return false };
    route
        .map_or_else(|| names.host(&name).is_some() && alive(dirs), |it| names.has_route(it, &name))
}

/// As [`covers`], for an ssh that will not tell the agent which server it has reached.
pub fn announce(dirs: &Dirs, host: &str) -> bool {
    let ask = |host| local::ask(&dirs.agent_socket(), &Request::Announce { host }, DEADLINE);
    covers(dirs, host, None) && matches!(host.parse().map(ask), Ok(Ok(Reply::Done)))
}

/// The host of the fleet that ssh reaches by this name.
pub fn fleet_host(dirs: &Dirs, name: &str) -> Option<HostName> {
    Some(Names::open(dirs).ok()?.host(&name.parse().ok()?)?.host)
}

/// Whether ssh can use our socket and lose nothing by it.
fn alive(dirs: &Dirs) -> bool {
    !own_agent_is_foreign(dirs) && probe(&dirs.ssh_agent_socket()).is_ok()
}

/// We relay only to an agent of the caller's own UID, so another's keys would go missing.
pub fn own_agent_is_foreign(dirs: &Dirs) -> bool {
    is_foreign(own_agent(dirs).as_deref())
}

fn is_foreign(agent: Option<&Path>) -> bool {
    let socket = agent.and_then(|path| fs::metadata(path).ok());
    socket.is_some_and(|socket| socket.uid() != unistd::geteuid().as_raw())
}

/// `SSH_AUTH_SOCK` as it was before any ssh put ours in its place, for us and for its proxy.
fn own_agent(dirs: &Dirs) -> Option<PathBuf> {
    let mut pid = std::process::id().to_string();
    for _ in 0..links::MOST_HEIRS {
        let environment = fs::read(format!("/proc/{pid}/environ")).ok()?;
        let mut variables = environment.split(|byte| *byte == 0);
        let value = variables.find_map(|variable| variable.strip_prefix(b"SSH_AUTH_SOCK="))?;
        let path = Path::new(OsStr::from_bytes(value));
        if !links::leads_to_us(dirs, path) {
            return std::path::absolute(path).ok();
        }
        let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
        pid = status.lines().find_map(|line| line.strip_prefix("PPid:"))?.trim().into();
    }
    None
}

/// The kernel accepts connections for a stopped process too; only a reply shows life. A crowded
/// agent replies too, with a failure.
pub fn probe(socket: &Path) -> io::Result<()> {
    let mut stream = local::connect(socket, DEADLINE)?;
    stream.write_all(&frame::wrap(&PROBE))?;
    let mut reply = [0; 5];
    stream.read_exact(&mut reply)?;
    if reply[4] == SUCCESS { Ok(()) } else { Err(io::ErrorKind::ResourceBusy.into()) }
}

#[cfg(test)]
mod tests {
    use std::{os::unix::net::UnixListener, thread};

    use super::*;

    #[test]
    fn only_a_socket_that_replies_and_has_room_is_alive() {
        let folder = tempfile::tempdir().unwrap();
        let socket = folder.path().join("socket");
        assert!(probe(&socket).is_err());

        let listener = UnixListener::bind(&socket).unwrap();
        let server = thread::spawn(move || {
            for reply in [SUCCESS, SUCCESS - 1] {
                let (mut stream, _) = listener.accept().unwrap();
                frame::read_blocking(&mut stream, 1).unwrap();
                stream.write_all(&frame::wrap(&[reply])).unwrap();
            }
            listener
        });
        probe(&socket).unwrap();
        assert!(probe(&socket).is_err());

        let _silent = server.join().unwrap();
        assert!(probe(&socket).is_err());
    }
}
