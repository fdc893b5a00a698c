//! Who gives a command, for the audit.

use avouch_protocol::HostName;
use nix::unistd::{Uid, User};

use crate::audit::{Event, Kind};

/// `root@gw`, or after sudo `alice as root@gw`.
#[derive(Clone)]
pub(crate) struct Actor(String);

impl Actor {
    /// Blocks on the user database.
    pub(crate) fn of_this_process(gateway: &HostName) -> Self {
        Self::of_process(Uid::effective().as_raw(), std::process::id().try_into().ok(), gateway)
    }

    /// Blocks on the user database.
    pub(super) fn of_process(uid: u32, pid: Option<i32>, gateway: &HostName) -> Self {
        let login =
            pid.and_then(|pid| std::fs::read_to_string(format!("/proc/{pid}/loginuid")).ok());
        let login = login.and_then(|text| text.trim().parse().ok());
        match login.filter(|login| ![uid, u32::MAX].contains(login)) {
            Some(login) => Self(format!("{} as {}@{gateway}", name(login), name(uid))),
            None => Self(format!("{}@{gateway}", name(uid))),
        }
    }

    pub(crate) fn did(&self, action: &str) -> Event {
        Event { actor: Some(self.0.clone()), action: Some(action.into()), ..Event::of(Kind::Admin) }
    }
}

fn name(uid: u32) -> String {
    let name = User::from_uid(uid.into()).ok().flatten().map(|user| user.name);
    name.filter(|name| !name.contains(char::is_control)).unwrap_or(format!("#{uid}"))
}
