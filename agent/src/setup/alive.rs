//! The check that ssh runs before it gives up the person's own agent for ours.

use std::{
    env, fs,
    io::{self, Read, Write},
    os::unix::fs::MetadataExt,
    path::Path,
    time::Duration,
};

use avouch_protocol::{Dirs, frame, local};

use crate::ssh_agent::SUCCESS;

/// What a stopped agent adds to each ssh, and so also the most that a busy one may take.
const DEADLINE: Duration = Duration::from_millis(1500);

/// A message number that the ssh-agent protocol reserves, so that ssh never sends it.
const PROBE: [u8; 1] = [0];

/// Whether ssh can use our socket and lose nothing by it.
pub fn alive(dirs: &Dirs) -> bool {
    !own_agent_is_foreign() && probe(&dirs.ssh_agent_socket()).is_ok()
}

/// We relay only to an agent of the caller's own UID, so another's keys would go missing.
pub(crate) fn own_agent_is_foreign() -> bool {
    let socket = env::var_os("SSH_AUTH_SOCK").and_then(|path| fs::metadata(path).ok());
    socket.is_some_and(|socket| socket.uid() != nix::unistd::geteuid().as_raw())
}

/// The kernel accepts connections for a stopped process too; only a reply shows life. A crowded
/// agent replies too, with a failure.
pub(crate) fn probe(socket: &Path) -> io::Result<()> {
    let mut stream = local::connect(socket, DEADLINE)?;
    stream.write_all(&frame::wrap(&PROBE))?;
    let mut reply = [0; 5];
    stream.read_exact(&mut reply)?;
    if reply[4] == SUCCESS { Ok(()) } else { Err(io::ErrorKind::ResourceBusy.into()) }
}

#[cfg(test)]
mod tests {
    use std::{os::unix::net::UnixListener, thread};

    use avouch_protocol::Refusal;

    use super::*;
    use crate::ssh_agent::turn_away;

    #[test]
    fn only_a_socket_that_replies_and_has_room_is_alive() {
        let folder = tempfile::tempdir().unwrap();
        let socket = folder.path().join("socket");
        assert!(probe(&socket).is_err());

        let listener = UnixListener::bind(&socket).unwrap();
        let server = thread::spawn(move || {
            for reply in [frame::wrap(&[SUCCESS]), turn_away(Refusal::Busy)] {
                let (mut stream, _) = listener.accept().unwrap();
                frame::read_blocking(&mut stream, 1).unwrap();
                stream.write_all(&reply).unwrap();
            }
            listener
        });
        probe(&socket).unwrap();
        assert!(probe(&socket).is_err());

        let _silent = server.join().unwrap();
        assert!(probe(&socket).is_err());
    }
}
