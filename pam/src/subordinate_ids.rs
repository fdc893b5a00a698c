//! Gives a made account the IDs that its rootless containers need (subuid(5)).

use std::{
    fs::{self, File, OpenOptions},
    io::{self, Write},
    process,
};

use nix::unistd::User;

const COUNT: u64 = 65_536;

/// Above every UID that a made account can have, so that no container can act as one.
const FIRST: u64 = 1 << 31;

/// The start of the last whole block that the kernel takes.
const LAST: u64 = (1 << 32) - 2 * COUNT;

/// The entries name the UID, so they never pass to another account of that name.
pub(crate) fn provide(user: &User) -> io::Result<()> {
    for path in ["/etc/subuid", "/etc/subgid"] {
        // A host without the file gives no account any.
        if fs::read_to_string(path).is_ok_and(|text| new_entry(&text, user).is_some()) {
            // As shadow's own tools lock it.
            let lock = format!("{path}.lock");
            let added = write!(File::create_new(&lock)?, "{}", process::id())
                .and_then(|()| add(path, user));
            fs::remove_file(lock).and(added)?;
        }
    }
    Ok(())
}

fn add(path: &str, user: &User) -> io::Result<()> {
    let Some(entry) = new_entry(&fs::read_to_string(path)?, user) else { return Ok(()) };
    OpenOptions::new().append(true).open(path)?.write_all(entry.as_bytes())
}

/// Nothing if the account has an entry, or no block is left.
fn new_entry(text: &str, user: &User) -> Option<String> {
    let uid = user.uid.to_string();
    let mut start = FIRST;
    for line in text.lines() {
        let mut fields = line.split(':');
        if fields.next().is_some_and(|owner| owner == uid || owner == user.name) {
            return None;
        }
        let end = fields.filter_map(|number| number.parse().ok()).fold(0, u64::saturating_add);
        start = start.max(end);
    }
    let gap = if text.is_empty() || text.ends_with('\n') { "" } else { "\n" };
    (start <= LAST).then(|| format!("{gap}{uid}:{start}:{COUNT}\n"))
}
