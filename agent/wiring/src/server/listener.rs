//! The sshds that are running, and how each is made to read its settings again.

use std::{
    collections::BTreeSet,
    fs,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    process::Command,
    thread,
    time::{Duration, Instant, SystemTime},
};

use anyhow::{Context, Result, ensure};
use nix::{
    sys::signal::{self, Signal},
    unistd::Pid,
};

use super::site::main_file;
use crate::program::{self, Effective};

const OPTIONS_WITH_VALUE: &str = "CEbcfghkopu";

/// The options that change what `sshd -T` prints.
const OPTIONS_THAT_SET: &str = "cghop";

const RELOAD_DEADLINE: Duration = Duration::from_secs(10);

/// How an sshd was started.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct Start {
    /// Its name is also its PAM service's.
    name: String,
    pub(super) file: PathBuf,
    pub(super) options: Vec<String>,
}

#[derive(Debug, Clone, PartialEq)]
pub(super) struct Listener {
    pid: i32,
    pub(super) start: Start,
}

impl Default for Start {
    fn default() -> Self {
        Self { name: "sshd".into(), file: main_file().into(), options: Vec::new() }
    }
}

impl Start {
    /// From a title such as `sshd: /usr/sbin/sshd -D -f FILE [listener] 0 of 10-100 startups`.
    /// Before 8.2 a listener has no title, and shows its arguments as any program does.
    fn parse(title: &str) -> Option<Self> {
        let arguments = title.replace('\0', " ");
        let (name, line) = match title.split_once(" [listener] ") {
            Some((title, _)) => title.split_once(": ")?,
            None if title.split('\0').next()?.ends_with("bin/sshd") => ("sshd", &*arguments),
            None => return None,
        };
        let mut start = Self { name: name.into(), ..Self::default() };
        for flags in line.split(" -").skip(1) {
            let Some(at) = flags.find(|flag| OPTIONS_WITH_VALUE.contains(flag)) else { continue };
            match (&flags[at..=at], flags[at + 1..].trim()) {
                ("f", file) => start.file = file.into(),
                (flag, value) if OPTIONS_THAT_SET.contains(flag) => {
                    start.options.extend([format!("-{flag}"), value.into()])
                }
                _ => {}
            }
        }
        Some(start)
    }

    /// Whether it is the system's own sshd, the only one that takes tickets.
    pub(super) fn is_main(&self) -> bool {
        let is_same_file = |a: &Path, b| {
            a == b
                || fs::canonicalize(a)
                    .ok()
                    .is_some_and(|a| fs::canonicalize(b).is_ok_and(|b| a == b))
        };
        self.name == "sshd" && is_same_file(&self.file, main_file())
    }
}

impl Listener {
    /// Root's, on this system and not in a container. Anyone can give a process such a title.
    pub(super) fn all() -> Vec<Self> {
        let identity = |path: &str| fs::metadata(path).ok().map(|it| (it.dev(), it.ino()));
        let is_here = |it: &Self| identity(&format!("/proc/{}/root", it.pid)) == identity("/");
        pids().filter_map(Self::of).filter(is_here).filter(Self::is_listening).collect()
    }

    /// Not once it has ended, nor while it reads its files again.
    pub(super) fn is_listening(&self) -> bool {
        !self.sockets().is_empty()
    }

    pub(super) fn of(pid: i32) -> Option<Self> {
        let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
        status.lines().find(|line| line.starts_with("Uid:\t0\t0\t"))?;
        let title = fs::read(format!("/proc/{pid}/cmdline")).ok()?;
        Some(Self { pid, start: Start::parse(&String::from_utf8_lossy(&title))? })
    }

    /// Each listening socket's inode and address.
    fn sockets(&self) -> BTreeSet<(String, SocketAddr)> {
        let held = sockets_of(self.pid);
        let tables =
            ["tcp", "tcp6"].map(|it| fs::read_to_string(format!("/proc/{}/net/{it}", self.pid)));
        let listening = |line: &str| {
            let fields: Vec<_> = line.split_whitespace().collect();
            let [_, address, _, "0A", _, _, _, _, _, inode, ..] = fields[..] else { return None };
            Some((inode.to_owned(), parse_address(address)?)).filter(|_| held.contains(inode))
        };
        tables.iter().flatten().flat_map(|table| table.lines()).filter_map(listening).collect()
    }

    /// Where to reach it from this host.
    pub(super) fn address(&self) -> Option<SocketAddr> {
        let mut address = self.sockets().into_iter().map(|(_, address)| address).min()?;
        if address.ip().is_unspecified() {
            address.set_ip(if address.is_ipv4() {
                Ipv4Addr::LOCALHOST.into()
            } else {
                Ipv6Addr::LOCALHOST.into()
            });
        }
        Some(address)
    }

    /// Whether it has read its files since `time`. It writes its PID file after each reading.
    pub(super) fn has_read_since(&self, settings: &Effective, time: SystemTime) -> bool {
        let pid_file = settings.get("PidFile").unwrap_or_default();
        let is_its = fs::read_to_string(pid_file).is_ok_and(|it| it.trim() == self.pid.to_string());
        let written = fs::metadata(pid_file).and_then(|it| it.modified()).ok().filter(|_| is_its);
        written.or_else(|| self.started()).is_some_and(|read| read >= time)
    }

    /// A little late, since the kernel counts in hundredths of a second.
    fn started(&self) -> Option<SystemTime> {
        let stat = fs::read_to_string(format!("/proc/{}/stat", self.pid)).ok()?;
        let ticks: f64 = stat.rsplit_once(')')?.1.split_whitespace().nth(19)?.parse().ok()?;
        let uptime: f64 =
            fs::read_to_string("/proc/uptime").ok()?.split(' ').next()?.parse().ok()?;
        Some(SystemTime::now() - Duration::from_secs_f64((uptime - ticks / 100.0 - 0.03).max(0.0)))
    }

    /// Returns once it listens again; or with `false`, if it could not be told safely. Logins under
    /// way go on. `settings` show that its files parse, without which SIGHUP would be its end.
    pub(super) fn reload(&self, settings: &Effective) -> Result<bool> {
        let old = self.sockets();
        let systemctl = |action: &str, unit: &str| {
            let tool = program::find("systemctl").context("systemctl is missing")?;
            program::run(Command::new(tool).args([action, "--", unit]))
        };
        match (self.has_inherited_socket(&old, settings), self.unit()) {
            // On SIGHUP it would drop that socket, and try to bind a port that is still taken.
            (true, None) => return Ok(false),
            (true, Some(unit)) => return systemctl("try-restart", &unit).map(|_| true),
            (false, Some(unit)) if systemctl("reload", &unit).is_ok() => {}
            (false, _) => {
                signal::kill(Pid::from_raw(self.pid), Signal::SIGHUP).context("signalling sshd")?
            }
        }
        let is_back = |it: &Self| {
            let new = it.sockets();
            it.start == self.start
                && new.is_disjoint(&old)
                && new.len() >= old.len().min(settings.all("ListenAddress").count())
        };
        let start = Instant::now();
        while !Self::of(self.pid).is_some_and(|it| is_back(&it))
            && !Self::all().iter().any(|it| it.pid > self.pid && is_back(it))
        {
            ensure!(
                start.elapsed() < RELOAD_DEADLINE,
                "sshd did not come back from reading its settings"
            );
            thread::sleep(Duration::from_millis(10));
        }
        Ok(true)
    }

    /// Whether a socket unit, or the like, listens for it.
    fn has_inherited_socket(
        &self,
        sockets: &BTreeSet<(String, SocketAddr)>,
        settings: &Effective,
    ) -> bool {
        let held_above = [1, parent_of(self.pid).unwrap_or(1)].map(sockets_of);
        let is_own_port = |port: u16| {
            settings
                .all("ListenAddress")
                .any(|it| it.split(' ').next().is_some_and(|it| it.ends_with(&format!(":{port}"))))
        };
        sockets.iter().any(|(inode, address)| {
            held_above.iter().any(|it| it.contains(inode)) || !is_own_port(address.port())
        })
    }

    /// The service of systemd's that it is the main process of.
    fn unit(&self) -> Option<String> {
        let groups = fs::read_to_string(format!("/proc/{}/cgroup", self.pid)).ok()?;
        let unit = groups
            .lines()
            .filter_map(|it| it.rsplit('/').next())
            .find(|it| it.ends_with(".service"))?;
        let mut show = Command::new(
            program::find("systemctl").filter(|_| Path::new("/run/systemd/system").exists())?,
        );
        let main =
            program::run(show.args(["show", "--value", "--property=MainPID", "--", unit])).ok()?;
        (main.trim() == self.pid.to_string()).then(|| unit.into())
    }
}

pub(super) fn parent_of(pid: i32) -> Option<i32> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    status.lines().rev().find_map(|line| line.strip_prefix("PPid:"))?.trim().parse().ok()
}

fn pids() -> impl Iterator<Item = i32> {
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok())
}

fn sockets_of(pid: i32) -> BTreeSet<String> {
    let entries = fs::read_dir(format!("/proc/{pid}/fd")).into_iter().flatten().flatten();
    let targets = entries.filter_map(|entry| fs::read_link(entry.path()).ok());
    targets
        .filter_map(|it| Some(it.to_str()?.strip_prefix("socket:[")?.strip_suffix(']')?.into()))
        .collect()
}

/// The kernel prints an address as words of 32 bits, each in the machine's own order.
fn parse_address(text: &str) -> Option<SocketAddr> {
    let (address, port) = text.split_once(':')?;
    let word = |at| u32::from_str_radix(address.get(at..at + 8)?, 16).ok().map(u32::to_ne_bytes);
    let bytes = (0..address.len()).step_by(8).map(word).collect::<Option<Vec<_>>>()?.concat();
    let ip = <[u8; 4]>::try_from(&bytes[..])
        .map(IpAddr::from)
        .or(<[u8; 16]>::try_from(&bytes[..]).map(IpAddr::from));
    Some(SocketAddr::new(ip.ok()?, u16::from_str_radix(port, 16).ok()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_sshds_file_and_options_are_read_from_its_title() {
        let start =
            |line| Start::parse(&format!("{line} [listener] 0 of 10-100 startups")).unwrap();
        assert_eq!(start("sshd: /usr/sbin/sshd -D -E /log"), Start::default());
        let untitled = Start::parse("/usr/sbin/sshd\0-D\0-oCiphers=a,b\0").unwrap();
        assert!(untitled.is_main() && untitled.options == ["-o", "Ciphers=a,b"]);
        assert_eq!(Start::parse("sshd: pat [priv]\0"), None);
        let second = start("sshd: /usr/sbin/sshd -Def /etc/b -p2 -o UsePAM no");
        assert_eq!(
            (second.file.to_str().unwrap(), second.options.join("|")),
            ("/etc/b", "-p|2|-o|UsePAM no".into())
        );
        assert!(
            !second.is_main()
                && !start("sftpd: /usr/sbin/sftpd").is_main()
                && Start::default().is_main()
        );
    }
}
