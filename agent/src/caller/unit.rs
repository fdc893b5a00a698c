//! The systemd unit that a process runs in. Only root can move a process out of its account's units.

use std::{fs, os::unix::fs::MetadataExt, path::Path};

use avouch_protocol::Timestamp;

use super::Process;

/// The services that open logins or start people's jobs. Without pam_systemd, those stay in the
/// service's control group.
const FOR_PEOPLE: [&str; 16] = [
    "anacron",
    "atd",
    "console-getty",
    "container-getty",
    "cron",
    "crond",
    "cronie",
    "dropbear",
    "fcron",
    "getty",
    "serial-getty",
    "ssh",
    "sshd",
    "tailscaled",
    "user",
    "xrdp-sesman",
];

/// A service that an account's own service manager runs.
pub(crate) struct UserService {
    pub(crate) uid: u32,
    /// Its control group, which is the same each time that it starts.
    pub(crate) group: String,
}

impl Process {
    /// Whether it is part of a service of the system's, in which no one has logged in.
    ///
    /// A login UID shows nothing here, since a process that has none can give itself any. An audit
    /// session counts only if a process of root's is in it, as after a real login.
    pub(crate) fn is_system_service(&self) -> bool {
        let unit = self.system_unit().unwrap_or_default();
        let Some(name) = unit.strip_suffix(".service") else { return false };
        let was_logged_in = || {
            let session = self.audit_session();
            let mut within =
                self.ancestors().take_while(|ancestor| ancestor.audit_session() == session);
            session.is_some()
                && within.any(|ancestor| ancestor.uids().is_ok_and(|(real, _)| real == 0))
        };
        !FOR_PEOPLE.contains(&name.split('@').next().unwrap_or(name)) && !was_logged_in()
    }

    /// Absent where systemd does not run. In a container, the control groups may be the machine's.
    pub(crate) fn system_unit(&self) -> Option<String> {
        let group = self.control_group().filter(|_| Path::new("/run/systemd/system").exists())?;
        group
            .split('/')
            .find(|part| part.ends_with(".service") || part.ends_with(".scope"))
            .map(Into::into)
    }

    pub(crate) fn user_service(&self) -> Option<UserService> {
        let group = self.control_group()?;
        let (manager, within) = group.split_once(".service/")?;
        let uid = manager.rsplit_once("/user@")?.1.parse().ok()?;
        let end = manager.len() + ".service/".len() + within.find(".service")? + ".service".len();
        Some(UserService { uid, group: group[..end].into() })
    }
}

impl UserService {
    /// When its control group was made.
    pub(crate) fn started(&self) -> Option<Timestamp> {
        let trees = ["/sys/fs/cgroup/systemd", "/sys/fs/cgroup"];
        let folder =
            trees.iter().find_map(|tree| fs::metadata(format!("{tree}{}", self.group)).ok())?;
        Some(Timestamp::from_millis(folder.ctime() * 1000 + folder.ctime_nsec() / 1_000_000))
    }

    /// Such as the session's bus, which the manager starts for every login.
    pub(crate) fn is_part_of_session(&self) -> bool {
        self.group.contains("/session.slice/")
    }
}
