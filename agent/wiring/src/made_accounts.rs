//! The accounts that groups call for, as records that libnss-systemd reads. `/etc/passwd` is never
//! touched, and nothing of the host's own is taken over.

use std::{
    cell::LazyCell,
    collections::{BTreeSet, HashMap, HashSet},
    fs, io,
    os::unix::fs::{MetadataExt, symlink},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use avouch_protocol::{
    Dirs,
    files::{self, Access},
    view::MadeAccount,
};
use nix::unistd::{Group, User};
use serde_json::{Value, json};

use crate::{mentions::Mentions, paths};

const FOLDER: &str = "/run/userdb";

/// Tells our records from anyone else's.
const SERVICE: &str = "invalid.avouch";

/// The group comes first, so that no account is ever without it.
/// Of the accounts that are not made, an alert or `doctor` names this many.
const MOST_NAMED: usize = 4;

const KINDS: [&str; 2] = ["group", "user"];

/// Makes those that are missing and removes the others; homes stay. Gives why any is not there.
pub(crate) fn provide(dirs: &Dirs, wanted: &[MadeAccount]) -> io::Result<Option<String>> {
    let wanted_names: HashSet<_> = wanted.iter().map(|it| (it.name.as_str(), it.uid)).collect();
    let mut present = ours();
    for (name, uid) in
        present.extract_if(|name, uid| !wanted_names.contains(&(name.as_str(), *uid)))
    {
        remove(&name, uid)?;
    }
    let mut history = History::read(dirs);
    let known = history.made.len();
    let mut failures = Vec::new();
    for account in wanted {
        let made = if present.contains_key(account.name.as_str()) {
            Ok(())
        } else {
            make(account, &history)
        };
        match made {
            Ok(()) => drop(history.made.insert(History::line(account))),
            Err(error) => failures.push(format!("{} is not made: {error:#}", account.name)),
        }
    }
    if history.made.len() > known {
        let text: String = history.made.iter().map(|line| format!("{line}\n")).collect();
        files::write(&paths::made_before(dirs), text.as_bytes(), Access::Public)?;
    }
    Ok(first_few(failures.into_iter()))
}

fn first_few(failures: impl Iterator<Item = String>) -> Option<String> {
    let few: Vec<_> = failures.take(MOST_NAMED).collect();
    (!few.is_empty()).then(|| few.join("; "))
}

/// A line of the site's that names an account which the host has made before is meant for it. One
/// that is older than the account was meant for someone else.
struct History {
    made: BTreeSet<String>,
    mentions: LazyCell<Mentions>,
}

impl History {
    fn read(dirs: &Dirs) -> Self {
        let made = fs::read_to_string(paths::made_before(dirs)).unwrap_or_default();
        Self {
            made: made.lines().map(Into::into).collect(),
            mentions: LazyCell::new(Mentions::read),
        }
    }

    fn line(account: &MadeAccount) -> String {
        format!("{} {}", account.uid, account.name)
    }

    /// The line from which the account would inherit.
    fn inheritance(&self, account: &MadeAccount) -> Option<&str> {
        let has_home =
            || fs::symlink_metadata(home(account)).is_ok_and(|home| home.uid() == account.uid);
        if self.made.contains(&Self::line(account)) || has_home() {
            return None;
        }
        self.mentions.line_naming(account.name.as_str(), account.uid)
    }
}

/// For `doctor`. It changes nothing.
pub(crate) fn examine(dirs: &Dirs, wanted: &[MadeAccount]) -> Result<()> {
    let present = ours();
    let history = History::read(dirs);
    let explain = |account: &MadeAccount| {
        let error = check_free(account, &history).err();
        let why = error.map_or("the agent has not made it".into(), |error| format!("{error:#}"));
        format!("{} is not made: {why}", account.name)
    };
    let missing =
        wanted.iter().filter(|account| present.get(account.name.as_str()) != Some(&account.uid));
    match first_few(missing.map(explain)) {
        Some(failures) => bail!(failures),
        None => Ok(()),
    }
}

fn path(name: impl std::fmt::Display, kind: &str) -> PathBuf {
    Path::new(FOLDER).join(format!("{name}.{kind}"))
}

/// The UID of each account that we have made, by its name.
fn ours() -> HashMap<String, u32> {
    let entries = fs::read_dir(FOLDER).into_iter().flatten().flatten();
    let read = |entry: fs::DirEntry| {
        let name = entry.file_name().to_str()?.strip_suffix(".user")?.to_owned();
        entry.file_type().ok().filter(|kind| kind.is_file())?;
        let record: Value = serde_json::from_slice(&fs::read(entry.path()).ok()?).ok()?;
        let uid = record["uid"].as_u64()?.try_into().ok()?;
        (record["service"] == SERVICE).then_some((name, uid))
    };
    entries.filter_map(read).collect()
}

fn home(account: &MadeAccount) -> String {
    format!("/home/{}", account.name)
}

fn check_free(account @ MadeAccount { name, uid }: &MadeAccount, history: &History) -> Result<()> {
    // A gateway is not believed so far as to be given a path, or a UID of the system's.
    ensure!(name.is_portable() && (1 << 16..1 << 31).contains(uid), "no account can be like that");
    let switch = fs::read_to_string("/etc/nsswitch.conf")
        .or_else(|_| fs::read_to_string("/usr/etc/nsswitch.conf"))
        .unwrap_or_default();
    let has_systemd = |database| {
        let mut lines =
            switch.lines().filter_map(|line| line.split('#').next()?.strip_prefix(database));
        lines.any(|it| it.split_whitespace().any(|it| it == "systemd"))
    };
    ensure!(
        ["passwd:", "group:", "shadow:"].into_iter().all(has_systemd),
        "install libnss-systemd, and name systemd for passwd, group and shadow in /etc/nsswitch.conf"
    );
    let name = name.as_str();
    ensure!(User::from_name(name)?.is_none(), "this host has an account of that name");
    ensure!(User::from_uid((*uid).into())?.is_none(), "an account of this host has the UID {uid}");
    if let Some(line) = history.inheritance(account) {
        bail!("{line} already names it or its group, and a new account would inherit that");
    }
    // A group of this name and ID is ours, from a try that was cut short.
    let by_name = Group::from_name(name)?.map(|it| it.gid.as_raw());
    let by_id = Group::from_gid((*uid).into())?.map(|it| it.name);
    ensure!(
        by_name.is_none_or(|it| it == *uid) && by_id.is_none_or(|it| it == name),
        "this host has a group of that name or ID"
    );
    let owner = fs::symlink_metadata(home(account)).map(|it| it.uid());
    ensure!(
        owner.is_err() || owner.is_ok_and(|it| it == *uid),
        "{} is someone else's",
        home(account)
    );
    Ok(())
}

fn make(account @ MadeAccount { name, uid }: &MadeAccount, history: &History) -> Result<()> {
    check_free(account, history)?;
    let shell = ["/bin/bash", "/bin/sh"].into_iter().find(|it| Path::new(it).exists());
    let records = [
        json!({ "groupName": name, "gid": uid, "disposition": "regular", "service": SERVICE }),
        json!({
            "userName": name, "uid": uid, "gid": uid, "homeDirectory": home(account), "shell": shell,
            "disposition": "regular", "service": SERVICE,
        }),
    ];
    files::ensure_folder(Path::new(FOLDER), Access::Public)?;
    for (kind, record) in KINDS.into_iter().zip(records) {
        files::remove(&path(uid, kind))?;
        symlink(format!("{name}.{kind}"), path(uid, kind))?;
        files::write(&path(name, kind), record.to_string().as_bytes(), Access::Public)?;
    }
    let is_known = User::from_name(name.as_str())?.is_some();
    is_known
        .then_some(())
        .or_else(|| remove(name.as_str(), *uid).ok().and(None))
        .context("libnss-systemd does not read /run/userdb; it needs version 249 or later")
}

fn remove(name: &str, uid: u32) -> io::Result<()> {
    KINDS.into_iter().try_for_each(|kind| {
        files::remove(&path(uid, kind)).and_then(|()| files::remove(&path(name, kind)))
    })
}
