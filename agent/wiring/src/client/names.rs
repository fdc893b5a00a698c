//! The file of the fleet's names. It is sorted, so a look-up costs little in a fleet of any size.
//!
//! Each line is a key, a space and a value. The key is a name, with its host and that host's key
//! fingerprints; or `ROUTE/NAME`, where an account has another name; or `revoked/FINGERPRINT`.

use avouch_ssh_config::{config::GENERATED, quoting};
use std::{collections::BTreeMap, fs::File, io, os::unix::fs::FileExt};

use avouch_pki::{HostKey, public_key_line};
use avouch_protocol::{
    Digest, Dirs, HostName, SshName,
    view::{Mapping, Server},
};

use crate::{paths, record::Facts};

/// More than any line.
const BLOCK: usize = 4096;

pub(crate) struct Names(File);

/// What a name means.
pub(crate) struct Named {
    pub(crate) host: HostName,
    pub(crate) keys: Vec<Digest>,
}

pub(crate) fn render(facts: &Facts) -> String {
    let mut lines = BTreeMap::new();
    for server in &facts.servers {
        let keys: String = server.keys.iter().map(|key| format!(" {key}")).collect();
        let names = server.names().chain(server.former_address.clone());
        lines.extend(names.map(|name| (name.to_string(), format!("{}{keys}", server.name))));
    }
    for (mapping, names) in facts.routes() {
        let route = route_of(mapping);
        lines.extend(names.iter().map(|name| (format!("{route}/{name}"), String::new())));
    }
    let revoked = facts.revoked.iter().map(|key| HostKey::from(*key).fingerprint());
    lines.extend(revoked.map(|key| (format!("revoked/{key}"), String::new())));
    lines.iter().map(|(key, value)| format!("{key} {value}\n")).collect()
}

/// For an ssh that runs no helper. A former address is left out: ssh would take another machine's
/// key there for an attack.
pub(crate) fn known_hosts(facts: &Facts) -> String {
    let line = |it: &Server| {
        Some(format!("{} {}\n", quoting::list(it.names()), public_key_line(&it.key?)))
    };
    let plain: String = facts.servers.iter().filter_map(line).collect();
    let revoked: String =
        facts.revoked.iter().map(|it| format!("@revoked * {}\n", public_key_line(it))).collect();
    format!("{GENERATED}{plain}{revoked}")
}

/// Stands for a pair of account names, on a shell's command line too.
pub(super) fn route_of(Mapping { local, remote, .. }: &Mapping) -> String {
    let pair = format!("{local}\n{remote}");
    Digest::of(&[pair.as_bytes()]).to_string()[..24].to_owned()
}

impl Names {
    pub(crate) fn open(dirs: &Dirs) -> io::Result<Self> {
        File::open(paths::names(dirs)).map(Self)
    }

    pub(crate) fn host(&self, name: &SshName) -> Option<Named> {
        let value = self.get(name.as_str())?;
        let mut words = value.split(' ');
        Some(Named {
            host: words.next()?.parse().ok()?,
            keys: words.flat_map(str::parse).collect(),
        })
    }

    pub(super) fn has_route(&self, route: &str, name: &SshName) -> bool {
        self.get(&format!("{route}/{name}")).is_some()
    }

    pub(super) fn is_revoked(&self, key: &Digest) -> bool {
        self.get(&format!("revoked/{key}")).is_some()
    }

    fn get(&self, key: &str) -> Option<String> {
        // The line, if there is one, begins within `low..=high`, and one begins at `low`.
        let (mut low, mut high) = (0, self.0.metadata().ok()?.len());
        while high - low > BLOCK as u64 {
            let middle = low.midpoint(high);
            let text = self.read(middle)?;
            let (cut, rest) = text.split_once('\n')?;
            match rest.split_once(' ') {
                Some((next, _)) if next <= key => low = middle + cut.len() as u64 + 1,
                _ => high = middle,
            }
            high = high.max(low);
        }
        let text = self.read(low)?;
        text.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix(' ')).map(str::to_owned)
    }

    fn read(&self, from: u64) -> Option<String> {
        let mut bytes = vec![0; 2 * BLOCK];
        let length = self.0.read_at(&mut bytes, from).ok()?;
        bytes.truncate(length);
        String::from_utf8(bytes).ok()
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn every_key_of_a_long_file_is_found_and_no_other() {
        let lines: BTreeMap<_, _> =
            (0..3000).map(|it| (format!("h{}", 2 * it), "v".repeat(it % 700))).collect();
        let mut file = tempfile::tempfile().unwrap();
        lines.iter().for_each(|(key, value)| writeln!(file, "{key} {value}").unwrap());
        let names = Names(file);
        for key in (0..6001).map(|it| format!("h{it}")).chain(["a", "h", "z"].map(String::from)) {
            assert_eq!(names.get(&key).as_ref(), lines.get(&key), "{key}");
        }
    }
}
