//! From an LDAP directory's entries to a roster.

use std::collections::HashMap;

use anyhow::{Context, Result, ensure};
use avouch_protocol::Timestamp;
use ldap3::Scope::Subtree;

use crate::{
    connection::Connection,
    entry::{ACCOUNT, Entry, MARKS},
    nesting::{self, Listed},
    roster::{Roster, SourceGroup, SourcePerson},
    settings::Ldap,
};

/// The people, and the ways in which a group can name them.
#[derive(Default)]
struct People {
    all: Vec<SourcePerson>,
    by_dn: HashMap<String, usize>,
    /// A name that two people have means neither.
    by_name: HashMap<String, Option<usize>>,
    by_primary_group: HashMap<String, Vec<usize>>,
}

impl Ldap {
    /// Blocks.
    pub fn read(&self, now: Timestamp) -> Result<Roster> {
        let mut connection = Connection::open(self)?;
        let people = self.read_people(&mut connection, now)?;
        let groups = self.read_groups(&mut connection, &people)?;
        Ok(Roster { people: people.all, groups })
    }

    fn id_of(&self, entry: &Entry) -> Result<String> {
        let names = &self.attributes.id;
        let missing =
            || format!("{} has no {} that ldap.bind_dn may read", entry.dn, names.join(" or "));
        entry.id(names).with_context(missing)
    }

    fn read_people(&self, connection: &mut Connection, now: Timestamp) -> Result<People> {
        let (names, mut people) = (&self.attributes, People::default());
        let wanted =
            [&names.id, &names.name, &names.full_name, &names.contact].into_iter().flatten();
        let wanted: Vec<_> = wanted.map(String::as_str).chain(MARKS).chain(ACCOUNT).collect();
        connection.search((&self.base, Subtree), self.user_filter(), &wanted, |entry| {
            // Directories compare names without case, and accounts are spelt in lower case.
            let (place, name) =
                (people.all.len(), entry.first_of(&names.name).map(|it| it.to_lowercase()));
            // Otherwise everyone who is disabled would seem to be back.
            let has = |attribute| entry.texts(attribute).next().is_some();
            ensure!(
                !has("sAMAccountName") || has("userAccountControl"),
                "ldap.bind_dn may not read the userAccountControl of {}",
                entry.dn
            );
            people.by_dn.insert(normal(&entry.dn), place);
            if let Some(name) = name.clone() {
                people.by_name.entry(name).and_modify(|it| *it = None).or_insert(Some(place));
            }
            for number in entry.primary_groups() {
                people.by_primary_group.entry(number).or_default().push(place);
            }
            people.all.push(SourcePerson {
                id: self.id_of(&entry)?,
                name,
                full_name: entry.first_of(&names.full_name),
                contact: entry.first_of(&names.contact),
                uid: entry.texts("uidNumber").next().and_then(|uid| uid.parse().ok()),
                profile: entry.profile(),
                barred: entry.barred(now),
            });
            Ok(())
        })?;
        if let Some(disabled) = &self.disabled_filter {
            let filter = format!("(&{}{disabled})", self.user_filter());
            connection.search((&self.base, Subtree), &filter, &["1.1"], |entry| {
                if let Some(place) = people.by_dn.get(&normal(&entry.dn)) {
                    people.all[*place].barred = Some("disabled");
                }
                Ok(())
            })?;
        }
        Ok(people)
    }

    fn read_groups(
        &self,
        connection: &mut Connection,
        people: &People,
    ) -> Result<Vec<SourceGroup>> {
        let (names, mut entries) = (&self.attributes, Vec::new());
        let wanted = [&names.id, &names.group_name, &names.members].into_iter().flatten();
        let wanted: Vec<_> = wanted.map(String::as_str).chain(["objectSid", "gidNumber"]).collect();
        let base = self.group_base.as_ref().unwrap_or(&self.base);
        connection.search((base, Subtree), self.group_filter(), &wanted, |entry| {
            entries.push(entry);
            Ok(())
        })?;
        let by_dn: HashMap<_, _> = entries.iter().map(|it| normal(&it.dn)).zip(0..).collect();
        let mut lists = Vec::new();
        for entry in &entries {
            let mut listed = Listed::default();
            for attribute in &names.members {
                for member in connection.all_values(entry, attribute)?.iter().map(|it| normal(it)) {
                    let by_name =
                        || people.by_name.get(&member).filter(|_| !member.contains('='))?.as_ref();
                    listed.people.extend(people.by_dn.get(&member).or_else(by_name));
                    listed.groups.extend(by_dn.get(&member));
                }
            }
            for number in entry.group_numbers() {
                listed.people.extend(people.by_primary_group.get(&number).into_iter().flatten());
            }
            lists.push(listed);
        }
        let group = |(place, entry): (usize, &Entry)| {
            let (name, members) =
                (entry.first_of(&names.group_name), nesting::members(&lists, place));
            Ok(SourceGroup { id: self.id_of(entry)?, name, members })
        };
        entries.iter().enumerate().map(group).collect()
    }
}

/// One spelling for a name that may differ in case, and in spaces around its separators.
fn normal(dn: &str) -> String {
    let (mut normal, mut letters) = (String::new(), dn.trim().chars().peekable());
    let mut escaped_to = 0;
    while let Some(letter) = letters.next() {
        if letter == ',' || letter == '=' {
            normal.truncate(normal.trim_end().len().max(escaped_to));
            while letters.next_if_eq(&' ').is_some() {}
        }
        normal.extend(letter.to_lowercase());
        if letter == '\\' {
            normal.extend(letters.next().into_iter().flat_map(char::to_lowercase));
            escaped_to = normal.len();
        }
    }
    normal.replace("\\2c", "\\,")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_one_name_agree_and_an_escaped_comma_stays_text() {
        assert_eq!(normal("CN=Lee\\2C Ann , OU = People"), normal("cn=lee\\, ann,ou=people"));
        assert_ne!(normal("cn=lee\\, ann,ou=people"), normal("cn=lee\\,ann,ou=people"));
    }
}
