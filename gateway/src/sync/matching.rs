//! Finds which of our people and groups a source's entries are. An ID decides, and never a name alone.

use std::collections::{BTreeSet, HashMap};

use avouch_policy::{Details, Directory, Person, Standing};
use avouch_protocol::{AccountName, GroupName, PersonId};
use avouch_sources::{Roster, SourcePerson};

use crate::{
    directory::lookup::SCIM,
    sign_in::subjects::{Entry, is_same_person},
    sync::step::{Step, Wanted, obstacle},
};

const ADOPT: &str = "`avouch sync --adopt` hands it to the directory";

pub(crate) struct Matching<'a> {
    pub(crate) directory: &'a Directory,
    pub(crate) roster: &'a Roster,
    pub(crate) adopts: bool,
    /// What was passed over, and why.
    pub(crate) remarks: Vec<String>,
}

impl Matching<'_> {
    /// Leavers come before the other people, so that they are shut out first.
    pub(crate) fn steps(&mut self) -> Vec<Step> {
        let (mut steps, mut memberships) =
            (Vec::new(), vec![BTreeSet::new(); self.roster.people.len()]);
        let (names, mut kept) = (self.group_names(), BTreeSet::new());
        for (group, name) in self.roster.groups.iter().zip(names) {
            let Some(name) = name else { continue };
            for member in &group.members {
                memberships[*member].insert(name.clone());
            }
            kept.insert(name.clone());
            steps.push(Step::Group { name, source_id: group.id.clone(), adopts: self.adopts });
        }
        let mut people = self.people(memberships);
        people.sort_by_key(|it| it.barred.is_none());
        steps.extend(people.into_iter().map(|it| Step::Person(it.into())));
        steps.extend(kept.iter().cloned().map(Step::DropStrangers));
        let gone = self.directory.groups.values().filter(|it| {
            it.source_id.as_ref().is_some_and(|it| !it.starts_with(SCIM))
                && !kept.contains(&it.group)
        });
        steps.extend(gone.map(|it| Step::DropGroup(it.group.clone())));
        steps
    }

    /// A group that rules, links or roles name keeps its name here when the source renames it.
    fn group_names(&mut self) -> Vec<Option<GroupName>> {
        let (directory, groups) = (self.directory, &self.roster.groups);
        let by_id: HashMap<_, _> =
            directory.groups.values().filter_map(|it| Some((it.source_id.as_ref()?, it))).collect();
        let known = groups.iter().map(|it| {
            let known = by_id.get(&it.id);
            known.filter(|known| {
                directory.is_in_use(known)
                    || it.name.as_deref().is_none_or(|it| it == known.group.as_str())
            })
        });
        let known: Vec<_> = known.map(|it| it.map(|it| it.group.clone())).collect();
        let mut claims = HashMap::<&str, usize>::new();
        for (group, known) in groups.iter().zip(&known) {
            let name = known.as_ref().map(GroupName::as_str).or(group.name.as_deref());
            *claims.entry(name.unwrap_or_default()).or_default() += 1;
        }
        let mut new_name = |name: Option<&str>, id: &str| {
            let name: GroupName = name?.parse().ok()?;
            let keeper = directory.groups.get(&name).map(|it| it.source_id.as_deref());
            let obstacle = directory.groups.get(&name).and_then(|it| obstacle(directory, it, id));
            let why = match () {
                () if claims[name.as_str()] > 1 => "two groups have that name".into(),
                () if keeper.flatten().is_some_and(|it| it.starts_with(SCIM)) => {
                    "SCIM keeps one of that name".into()
                }
                () if obstacle.is_some() && !self.adopts => {
                    format!("{}; {ADOPT}", obstacle.unwrap_or_default())
                }
                () => return Some(name),
            };
            self.remarks.push(format!("The group {name} is left out: {why}."));
            None
        };
        groups
            .iter()
            .zip(&known)
            .map(|(it, known)| known.clone().or_else(|| new_name(it.name.as_deref(), &it.id)))
            .collect()
    }

    fn people(&mut self, memberships: Vec<BTreeSet<GroupName>>) -> Vec<Wanted> {
        let directory = self.directory;
        let mut unseen: HashMap<_, _> = directory
            .people
            .values()
            .filter_map(|it| Some((it.source.as_ref()?.id.as_str(), it)))
            .filter(|(id, _)| !id.starts_with(SCIM))
            .collect();
        let mut names = Names::of(directory, self.roster);
        let mut all = Vec::new();
        for (entry, groups) in self.roster.people.iter().zip(memberships) {
            let name = entry.name.as_ref().and_then(|it| it.parse::<AccountName>().ok());
            let found = match (unseen.remove(entry.id.as_str()), name) {
                (Some(known), name) => {
                    let name = name.filter(|it| {
                        names.is_unique(it.as_str()) && self.may_be_called(known, it, &names)
                    });
                    name.or(known.source.as_ref().map(|it| it.name.clone()))
                        .map(|it| (known.person.clone(), it))
                }
                // Someone who is barred from the start may be a shared mailbox, or a leaver of long ago.
                (None, Some(name))
                    if entry.barred.is_none() || names.officers(name.as_str()).is_some() =>
                {
                    self.newcomer(entry, &name, &mut names).map(|person| (person, name))
                }
                (None, _) => None,
            };
            all.extend(found.map(|(person, name)| self.wanted(entry, (person, name), groups)));
        }
        all.extend(unseen.into_values().filter_map(Wanted::removed));
        all
    }

    /// Their groups would link the accounts of that name.
    fn may_be_called(&mut self, known: &Person, name: &AccountName, names: &Names<'_>) -> bool {
        let is_free = known.own_name() == *name || names.officers(name.as_str()).is_none();
        self.remarks.extend(
            (!is_free)
                .then(|| format!("{} is not renamed: another person is {name}.", known.person)),
        );
        is_free
    }

    fn newcomer(
        &mut self,
        entry: &SourcePerson,
        name: &AccountName,
        names: &mut Names<'_>,
    ) -> Option<PersonId> {
        let contact = entry.contact.as_ref().and_then(|it| it.parse().ok());
        let said = Entry { id: Some(&entry.id), external_id: None, contact: contact.as_ref() };
        let why = match names.officers(name.as_str()) {
            _ if !names.is_unique(name.as_str()) => "two entries have that name".into(),
            Some(known) if is_same_person(known, said, self.adopts) => return Some(known.person.clone()),
            Some(known) if known.subject.as_ref().is_some_and(|it| it.made_person) => {
                "a sign-in made a person of that name; retire them, or if they are the same, `avouch user bind` them and adopt them".into()
            }
            Some(_) => format!("an officer made a person of that name; {ADOPT}"),
            None => return names.unused_id(name.as_str()),
        };
        self.remarks.push(format!("{name} is left out: {why}."));
        None
    }

    fn wanted(
        &self,
        entry: &SourcePerson,
        (person, name): (PersonId, AccountName),
        groups: BTreeSet<GroupName>,
    ) -> Wanted {
        let details = Some(Details {
            full_name: entry.full_name.as_ref().and_then(|it| it.parse().ok()),
            contact: entry.contact.as_ref().and_then(|it| it.parse().ok()),
            ..Details::default()
        });
        Wanted {
            source_id: entry.id.clone(),
            external_id: None,
            name,
            details,
            uid: entry.uid,
            profile: entry.profile.clone(),
            barred: entry.barred,
            is_held: false,
            groups: Some(groups),
            adopts: self.directory.people.contains_key(&person),
            person,
        }
    }
}

/// The names that are taken, in lower case.
struct Names<'a> {
    /// IDs that were given out in this sync have no person yet.
    ours: HashMap<String, Option<&'a Person>>,
    theirs: HashMap<&'a str, usize>,
}

impl<'a> Names<'a> {
    fn of(directory: &'a Directory, roster: &'a Roster) -> Self {
        let mut theirs = HashMap::new();
        roster
            .people
            .iter()
            .flat_map(|it| &it.name)
            .for_each(|it| *theirs.entry(it.as_str()).or_default() += 1);
        Self {
            ours: directory
                .people
                .values()
                .map(|it| (it.person.as_str().to_lowercase(), Some(it)))
                .collect(),
            theirs,
        }
    }

    fn is_unique(&self, name: &str) -> bool {
        self.theirs.get(name) == Some(&1)
    }

    /// Someone of this name whom an officer made, and has not retired.
    fn officers(&self, name: &str) -> Option<&'a Person> {
        (*self.ours.get(name)?).filter(|it| it.source.is_none() && it.standing != Standing::Retired)
    }

    /// An ID is never given out twice, so the second `ann` is `ann-2`.
    fn unused_id(&mut self, name: &str) -> Option<PersonId> {
        let numbered = (2..)
            .map(|it| format!("{name}-{it}"))
            .filter(|it| !self.theirs.contains_key(it.as_str()));
        let id =
            [name.to_owned()].into_iter().chain(numbered).find(|it| !self.ours.contains_key(it))?;
        self.ours.insert(id.clone(), None);
        id.parse().ok()
    }
}
