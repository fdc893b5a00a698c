//! One entry of a directory, and the marks by which directories bar an account.

use std::collections::HashMap;

use avouch_protocol::{Timestamp, view::Profile};
use data_encoding::HEXLOWER;
use ldap3::{ResultEntry, SearchEntry};

/// What [`Entry::barred`] and [`Entry::primary_groups`] look at.
pub(crate) const MARKS: [&str; 9] = [
    "userAccountControl",
    "accountExpires",
    "shadowExpire",
    "pwdAccountLockedTime",
    "pwdEndTime",
    "nsAccountLock",
    "krbPrincipalExpiration",
    "primaryGroupID",
    "gidNumber",
];

/// With `gidNumber`, what a made account takes from its entry.
pub(crate) const ACCOUNT: [&str; 4] =
    ["uidNumber", "unixHomeDirectory", "homeDirectory", "loginShell"];

const LONGEST_PATH: usize = 256;

const ACCOUNT_DISABLE: i64 = 2;

/// Windows counts tenths of microseconds from 1601.
const SECONDS_FROM_1601_TO_1970: i64 = 11_644_473_600;

/// Any other time is a lock-out after wrong passwords, which must never end a person's logins.
const LOCKED_BY_ADMINISTRATOR: &str = "000001010000Z";

pub(crate) struct Entry {
    pub(crate) dn: String,
    /// Under names in lower case.
    values: HashMap<String, Vec<Vec<u8>>>,
}

impl From<ResultEntry> for Entry {
    fn from(entry: ResultEntry) -> Self {
        let SearchEntry { dn, attrs, bin_attrs } = SearchEntry::construct(entry);
        let bytes =
            |(name, all): (_, Vec<String>)| (name, all.into_iter().map(Into::into).collect());
        let all = attrs.into_iter().map(bytes).chain(bin_attrs);
        Self {
            dn,
            values: all.map(|(name, all): (String, _)| (name.to_lowercase(), all)).collect(),
        }
    }
}

impl Entry {
    fn bytes(&self, attribute: &str) -> impl Iterator<Item = &[u8]> + use<'_> {
        self.values.get(&attribute.to_lowercase()).into_iter().flatten().map(Vec::as_slice)
    }

    pub(crate) fn texts(&self, attribute: &str) -> impl Iterator<Item = &str> + use<'_> {
        self.bytes(attribute).flat_map(str::from_utf8)
    }

    /// Of several values, the one that names the entry, or else the least: their order may change.
    pub(crate) fn first_of(&self, attributes: &[String]) -> Option<String> {
        let own = self.dn.split(',').next().and_then(|it| it.split_once('=')).map(|it| it.1);
        let best = |name: &String| self.texts(name).min_by_key(|it| (Some(*it) != own, *it));
        attributes.iter().find_map(best).map(|it| it.trim().to_owned())
    }

    pub(crate) fn id(&self, attributes: &[String]) -> Option<String> {
        let bytes = attributes.iter().find_map(|name| self.bytes(name).min())?;
        let text =
            str::from_utf8(bytes).ok().filter(|it| it.bytes().all(|it| it.is_ascii_graphic()));
        Some(text.map_or_else(|| HEXLOWER.encode(bytes), Into::into))
    }

    /// Some values, and where the next range starts unless this is the last.
    pub(crate) fn range(&self, attribute: &str) -> Option<(Vec<String>, Option<u64>)> {
        let start = format!("{};range=", attribute.to_lowercase());
        let name = self.values.keys().find(|name| name.starts_with(&start))?;
        let end = name.rsplit('-').next().and_then(|end| end.parse::<u64>().ok());
        Some((self.texts(name).map(Into::into).collect(), end.map(|end| end.saturating_add(1))))
    }

    pub(crate) fn barred(&self, now: Timestamp) -> Option<&'static str> {
        let (text, now) = (|name| self.texts(name).next(), now.millis() / 1000);
        let number = |name| text(name)?.parse::<i64>().ok();
        let is_disabled = number("userAccountControl").is_some_and(|it| it & ACCOUNT_DISABLE != 0)
            || text("pwdAccountLockedTime") == Some(LOCKED_BY_ADMINISTRATOR)
            || text("nsAccountLock").is_some_and(|it| it.eq_ignore_ascii_case("true"));
        let ends = [
            (number("accountExpires").filter(|it| *it > 0))
                .map(|it| it / 10_000_000 - SECONDS_FROM_1601_TO_1970),
            number("shadowExpire").filter(|it| *it >= 0).map(|days| days.saturating_mul(86_400)),
            text("pwdEndTime").and_then(seconds_of),
            text("krbPrincipalExpiration").and_then(seconds_of),
        ];
        let has_expired = ends.into_iter().flatten().any(|end| end <= now);
        is_disabled.then_some("disabled").or(has_expired.then_some("expired"))
    }

    /// Active Directory's `homeDirectory` is a Windows share, so only absolute paths count.
    pub(crate) fn profile(&self) -> Profile {
        let is_path = |text: &&str| text.starts_with('/') && text.len() <= LONGEST_PATH;
        let path = |name| self.texts(name).find(is_path).map(String::from);
        Profile {
            gid: self.texts("gidNumber").next().and_then(|gid| gid.parse().ok()),
            home: path("unixHomeDirectory").or_else(|| path("homeDirectory")),
            shell: path("loginShell"),
        }
    }

    /// A person's primary group does not list them. These match [`Self::group_numbers`].
    pub(crate) fn primary_groups(&self) -> Vec<String> {
        self.numbers(self.texts("primaryGroupID").next().map(Into::into))
    }

    pub(crate) fn group_numbers(&self) -> Vec<String> {
        let rid = self.bytes("objectSid").next().and_then(|sid| sid.last_chunk());
        self.numbers(rid.map(|rid| u32::from_le_bytes(*rid).to_string()))
    }

    fn numbers(&self, rid: Option<String>) -> Vec<String> {
        let gid = self.texts("gidNumber").map(|gid| format!("gid {gid}"));
        rid.map(|rid| format!("rid {rid}")).into_iter().chain(gid).collect()
    }
}

/// A generalized time, as servers write it: in UTC, to the minute at least.
fn seconds_of(time: &str) -> Option<i64> {
    let time = jiff::civil::DateTime::strptime("%Y%m%d%H%M", time.get(..12)?).ok()?;
    Some(jiff::tz::Offset::UTC.to_timestamp(time).ok()?.as_second())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_directorys_marks_bar_an_account_and_a_lock_out_after_guesses_does_not() {
        for (attribute, value, barred) in [
            ("useraccountcontrol", "514", Some("disabled")),
            ("useraccountcontrol", "528", None),
            ("accountexpires", "133000000000000000", Some("expired")),
            ("accountexpires", "9223372036854775807", None),
            ("accountexpires", "0", None),
            ("shadowexpire", "1", Some("expired")),
            ("shadowexpire", "-1", None),
            ("shadowexpire", "99999", None),
            ("pwdaccountlockedtime", "000001010000Z", Some("disabled")),
            ("pwdaccountlockedtime", "20260101120000Z", None),
            ("pwdendtime", "20200101120000Z", Some("expired")),
            ("krbprincipalexpiration", "29990101120000Z", None),
            ("nsaccountlock", "TRUE", Some("disabled")),
        ] {
            let entry = Entry {
                dn: String::new(),
                values: [(attribute.into(), vec![value.into()])].into(),
            };
            assert_eq!(entry.barred(Timestamp::now()), barred, "{attribute}: {value}");
        }
    }
}
