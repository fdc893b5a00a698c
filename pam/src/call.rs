//! One call from libpam: who it is about, where they come from, and the way to the agent.

use std::{
    ffi::{CString, OsStr},
    io,
    os::unix::ffi::OsStrExt,
};

use avouch_protocol::{
    Dirs, ServiceName,
    local::{self, Place, Reply, Request, User},
};
use nix::errno::Errno;

use crate::{
    ffi::{self, Handle, Item, Style},
    memory::Memory,
};

/// Text from outside is cut to this, so that its length cannot spoil a request.
pub(crate) const LONGEST_TEXT: usize = 1024;

/// Services that start an account's own jobs, with no one logging in.
const JOB_STARTERS: [&str; 4] = ["atd", "cron", "crond", "systemd-user"];

/// Services by which root or a display manager works as an account.
const RUN_AS: [&str; 5] =
    ["gdm-launch-environment", "lightdm-greeter", "runuser", "runuser-l", "sddm-greeter"];

pub(crate) struct Call<'a> {
    pub(crate) pam: &'a Handle,
    pub(crate) dirs: Dirs,
    arguments: Vec<Vec<u8>>,
}

impl<'a> Call<'a> {
    pub(crate) fn new(pam: &'a Handle) -> Self {
        let arguments = pam.arguments();
        let base = arguments.iter().find_map(|argument| argument.strip_prefix(b"dir="));
        let dirs = base.map_or_else(Dirs::system, |base| Dirs::under(OsStr::from_bytes(base)));
        Self { pam, dirs, arguments }
    }

    /// The first argument of the module's line.
    pub(crate) fn step(&self) -> &[u8] {
        self.arguments.first().map_or(&[], Vec::as_slice)
    }

    pub(crate) fn remember<T>(&self, change: impl FnOnce(&mut Memory) -> T) -> T {
        let mut memory = self.pam.memory().get();
        let result = change(&mut memory);
        self.pam.memory().set(memory);
        result
    }

    pub(crate) fn service(&self) -> ServiceName {
        let named = self.text(Item::Service).and_then(|name| name.parse().ok());
        named.unwrap_or_else(|| "other".parse().expect("it is a valid name"))
    }

    pub(crate) fn is_unattended(&self) -> bool {
        self.starts_jobs() || RUN_AS.contains(&self.service().as_str())
    }

    pub(crate) fn starts_jobs(&self) -> bool {
        JOB_STARTERS.contains(&self.service().as_str())
    }

    /// With `UseDNS`, sshd's `PAM_RHOST` is a name that the source chose; this variable never is.
    pub(crate) fn place(&self) -> Place {
        let service = self.service();
        let connection = self.pam.variable(c"SSH_CONNECTION").filter(|_| service.is_ssh());
        let address = connection.and_then(|text| readable(text.split(|b| *b == b' ').next()?));
        let remote = address.or_else(|| self.text(Item::RemoteHost));
        Place { service, remote, terminal: self.text(Item::Terminal) }
    }

    /// The account being entered, if it can be looked up.
    pub(crate) fn user(&self) -> Option<User> {
        look_up(&self.pam.item(Item::User)?).ok()?
    }

    pub(crate) fn ask(&self, request: &Request) -> io::Result<Reply> {
        // Each guess asks anew, or one silence would lift the limits for a whole connection.
        let is_new_guess = matches!(request, Request::Turn { .. });
        let is_known_silent = self.remember(|memory| memory.agent_is_silent) && !is_new_guess;
        if is_known_silent
            || self.service().as_str().starts_with("sudo") && ffi::sudo_found_silence()
        {
            self.remember(|memory| memory.agent_is_silent = true);
            return Err(io::ErrorKind::TimedOut.into());
        }
        let reply = local::ask(&self.dirs.agent_socket(), request, local::LOGIN_DEADLINE);
        let is_silent =
            reply.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock);
        self.remember(|memory| memory.agent_is_silent = is_silent);
        reply.inspect_err(|error| self.log(&format!("the agent does not answer: {error}")))
    }

    /// For a request whose answer changes nothing here.
    pub(crate) fn report(&self, request: &Request) {
        drop(self.ask(request));
    }

    pub(crate) fn show(&self, style: Style, text: &str) {
        self.pam.show(style, &zeroize::Zeroizing::new(one_line(text)));
    }

    /// Never give it a name as typed, which may be a password in the wrong field.
    pub(crate) fn log(&self, text: &str) {
        // Within a conversation, libpam heads the line with the name of the module that asked.
        self.pam.log(&one_line(&format!("avouch: {text}")));
    }

    fn text(&self, item: Item) -> Option<String> {
        readable(&self.pam.item(item)?)
    }
}

/// The account under the name that NSS gives it, so that every spelling of it has one budget.
pub(crate) fn look_up(name: &[u8]) -> nix::Result<Option<User>> {
    let Ok(name) = str::from_utf8(name) else { return Ok(None) };
    let entry = match nix::unistd::User::from_name(name) {
        // getpwnam(3): some sources say "not found" in these ways.
        Err(Errno::ENOENT | Errno::ESRCH) => None,
        entry => entry?,
    };
    Ok(entry
        .and_then(|entry| Some(User { name: entry.name.parse().ok()?, uid: entry.uid.as_raw() })))
}

fn readable(bytes: &[u8]) -> Option<String> {
    let kept = &bytes[..bytes.len().min(LONGEST_TEXT)];
    (!kept.is_empty()).then(|| String::from_utf8_lossy(kept).into_owned())
}

/// Nothing that we pass on can steer a terminal or forge a line of the log.
fn one_line(text: &str) -> CString {
    CString::new(text.replace(char::is_control, "?")).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_that_no_account_can_have_is_unknown_and_not_an_error() {
        assert_eq!(look_up(b"root").unwrap().unwrap().uid, 0);
        for name in [&b""[..], b"\xff", b"root\nroot"] {
            assert!(look_up(name).unwrap().is_none());
        }
    }

    #[test]
    fn control_characters_are_not_shown() {
        assert_eq!(one_line("é\x1b[2J\n\0").as_c_str(), c"é?[2J??");
    }
}
