//! The host's user database, through NSS.

use std::{fs, time::Duration};

use avouch_protocol::{Account, AccountName, Refusal, local::User};
use nix::unistd::{self, Uid, geteuid};

use crate::lookups::Lookups;

const DEADLINE: Duration = Duration::from_secs(2);

const DEFAULT_UID_MIN: u32 = 1000;

/// `nobody`, and the -1 and -2 that stand for no one in 16 and in 32 bits.
const NOBODY: [u32; 4] = [65_534, 65_535, u32::MAX - 1, u32::MAX];

pub(crate) struct Accounts {
    lookups: Lookups<Query, Result<User, Refusal>>,
    uid_min: u32,
}

#[derive(Clone, PartialEq, Eq, Hash)]
enum Query {
    Uid(u32),
    Name(AccountName),
}

impl Accounts {
    pub(crate) fn new() -> Self {
        Self { lookups: Lookups::default(), uid_min: uid_min() }
    }

    pub(crate) async fn by_uid(&self, uid: u32) -> Result<Account, Refusal> {
        self.look_up(Query::Uid(uid)).await
    }

    /// The account in NSS's own spelling.
    pub(crate) async fn by_name(&self, name: &AccountName) -> Result<Account, Refusal> {
        self.look_up(Query::Name(name.clone())).await
    }

    /// For an entry that a caller who is believed has looked up already.
    pub(crate) fn describe(&self, User { name, uid }: User) -> Account {
        Account { name, uid, system: uid == 0 || uid < self.uid_min || NOBODY.contains(&uid) }
    }

    async fn look_up(&self, query: Query) -> Result<Account, Refusal> {
        let found = self.lookups.run(query, DEADLINE, Query::run).await;
        Ok(self.describe(found.ok_or(Refusal::LookupFailed)??))
    }
}

impl Query {
    fn run(&self) -> Result<User, Refusal> {
        let entry = match self {
            Self::Uid(uid) => unistd::User::from_uid(Uid::from_raw(*uid)),
            Self::Name(name) => unistd::User::from_name(name.as_str()),
        };
        let Some(entry) = entry.map_err(|_| Refusal::LookupFailed)? else {
            return self.own_number(geteuid().as_raw()).ok_or(Refusal::UnknownAccount);
        };
        // Bytes that are not UTF-8 arrive replaced, and two such names must not become one.
        let exact = Some(entry.name).filter(|name| !name.contains(char::REPLACEMENT_CHARACTER));
        let name = exact.and_then(|name| name.parse().ok()).ok_or(Refusal::UnknownAccount)?;
        Ok(User { name, uid: entry.uid.as_raw() })
    }

    /// An agent that runs without root, as in a container with no entry for its UID, knows its own
    /// account by number. That gives nothing away: the account can read the host's key.
    fn own_number(&self, own: u32) -> Option<User> {
        let name: AccountName = own.to_string().parse().ok()?;
        let is_own = *self == Self::Uid(own) || *self == Self::Name(name.clone());
        (is_own && own != 0).then_some(User { name, uid: own })
    }
}

/// The lowest UID that this host gives to people.
pub(crate) fn uid_min() -> u32 {
    let files = ["/etc/login.defs", "/usr/etc/login.defs"];
    let text = files.iter().find_map(|path| fs::read(path).ok()).unwrap_or_default();
    parse_uid_min(&String::from_utf8_lossy(&text)).unwrap_or(DEFAULT_UID_MIN)
}

fn parse_uid_min(login_defs: &str) -> Option<u32> {
    login_defs.lines().rev().find_map(|line| {
        let mut words = line.split_whitespace();
        words.next().filter(|key| *key == "UID_MIN").and(words.next())?.parse().ok()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn uid_min_is_read_past_comments_and_like_names() {
        assert_eq!(parse_uid_min("#UID_MIN 1\nUID_MIN\t\t 500\nSYS_UID_MIN 100\n"), Some(500));
        assert_eq!(parse_uid_min("SUB_UID_MIN 100000"), None);
    }

    #[test]
    fn low_uids_and_nobody_are_system_accounts() {
        let accounts = Accounts { uid_min: 500, ..Accounts::new() };
        let is_system = |uid| accounts.describe(User { name: "x".parse().unwrap(), uid }).system;
        assert_eq!([0, 499, 65_534].map(is_system), [true; 3]);
        assert_eq!([500, 65_536, 4_000_000_000].map(is_system), [false; 3]);
    }

    #[test]
    fn only_the_agents_own_unprivileged_uid_is_known_by_number() {
        assert!(Query::Uid(7).own_number(7).is_some());
        assert!(Query::Name("7".parse().unwrap()).own_number(7).is_some());
        assert!(Query::Uid(8).own_number(7).is_none() && Query::Uid(0).own_number(0).is_none());
    }
}
