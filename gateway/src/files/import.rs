//! `avouch user import`. It adds and updates, never unlocks, and unlinks only what has run out.

use std::collections::{BTreeSet, HashMap};

use anyhow::{Context, Result, bail, ensure};
use avouch_api::{ImportRow, Outcome};
use avouch_policy::{Accounts, Details, Link, Standing};
use avouch_protocol::{GroupName, Invalid, PersonId, Timestamp};

use crate::{
    admin::wording::counted,
    directory::draft::Draft,
    files::{
        columns::{Row, Table},
        new_people::{NewPeople, refuse_remark},
    },
    groups::changes::SEPARATORS,
    locks::changes::Extent,
};

const MOST_ERRORS_SHOWN: usize = 1000;

/// What the file says of one person, over all of their rows.
#[derive(Default)]
struct PersonInFile {
    details: Details,
    standing: Option<Standing>,
}

/// What the rows so far have said.
struct ImportState {
    people: HashMap<PersonId, PersonInFile>,
    links: HashMap<Accounts, Link>,
    new_people: NewPeople,
    rows_run_out: usize,
}

/// Returns remarks on all that was passed over.
pub(crate) fn read(draft: &mut Draft, text: &str, ends_logins: bool) -> Result<Vec<String>> {
    let (mut table, new_people) = (Table::find(text)?, NewPeople::beside(&draft.directory));
    let mut reading =
        ImportState { people: HashMap::new(), links: HashMap::new(), new_people, rows_run_out: 0 };
    let (mut errors, mut count, mut unnamed) = (Vec::new(), 0, BTreeSet::new());
    while let Some((number, cells)) = table.next_row().context("nothing was imported")? {
        unnamed.extend(table.unnamed_in(&cells));
        if let Err(error) = table.row(&cells).and_then(|row| reading.take(draft, &row)) {
            count += 1;
            errors.extend((count <= MOST_ERRORS_SHOWN).then(|| format!("row {number}: {error:#}")));
        }
        draft.check_size()?;
    }
    if count > 0 {
        let rows = if count == 1 { "row has" } else { "rows have" };
        bail!("nothing was imported, because {count} {rows} an error:\n{}", errors.join("\n"));
    }
    let mut notes =
        reading.set_standings(draft, Extent { logins: ends_logins, processes: true })?;
    let unnamed = unnamed.into_iter().map(|number| format!("number {number}"));
    let ignored: Vec<_> = table.ignored().into_iter().chain(unnamed).collect();
    if !ignored.is_empty() {
        notes.push(format!(
            "Ignored {}: {}.",
            counted(ignored.len(), "column"),
            ignored.join(", ")
        ));
    }
    if table.rows_passed_over > 0 {
        notes.push(format!("Ignored {} above the header.", counted(table.rows_passed_over, "row")));
    }
    if reading.rows_run_out > 0 {
        notes.push(format!(
            "Left out {} whose time has passed.",
            counted(reading.rows_run_out, "link")
        ));
    }
    Ok(notes)
}

impl ImportState {
    fn take(&mut self, draft: &mut Draft, row: &Row<'_>) -> Result<()> {
        let person: PersonId = row.get("person", str::parse)?.context("it names no person")?;
        if !draft.directory.people.contains_key(&person) {
            refuse_remark(&person)?;
            self.new_people.refuse_twin(&person)?;
        }
        let (details, link) = (details(row)?, link(draft, row, &person)?);
        let said = self.people.entry(person.clone()).or_default();
        let (merged, standing) =
            (details.clone().or(said.details.clone()), row.get("standing", standing)?);
        let agrees = merged == said.details.clone().or(details)
            && standing.zip(said.standing).is_none_or(|(a, b)| a == b);
        ensure!(agrees, "an earlier row gives {person} other details");
        *said = PersonInFile { details: merged.clone(), standing: standing.or(said.standing) };

        match draft.directory.people.get(&person) {
            Some(known) => {
                draft.set_details("user set", &person, merged.or(known.details.clone()))?
            }
            None => drop(draft.add_person(person.clone(), merged)?),
        }
        link.map_or(Ok(()), |link| self.take_link(draft, link))?;
        let groups = row.get("groups", groups)?.unwrap_or_default();
        for group in &groups {
            if !draft.directory.groups.contains_key(group) {
                draft.add_group(group)?;
                draft.remark(format!("The group {group} is new."));
            }
            draft.change_member(group, &person, true)?;
        }
        if !groups.is_empty() {
            draft.follow_groups(&person);
        }
        Ok(())
    }

    fn take_link(&mut self, draft: &mut Draft, link: Link) -> Result<()> {
        let known = draft.directory.link(&link.accounts).filter(|it| it.person == link.person);
        let is_over = link.expires.is_some_and(|end| end <= draft.now);
        if is_over && known.is_none() {
            self.rows_run_out += 1;
            return Ok(());
        }
        if let Some(earlier) = self.links.get(&link.accounts).filter(|it| it.person == link.person)
        {
            ensure!(
                *earlier == link,
                "an earlier row gives {} another vouch or expires",
                link.accounts
            );
        }
        self.links.insert(link.accounts.clone(), link.clone());
        match known.filter(|_| is_over) {
            Some(known) => draft.remove_link(known.clone()),
            None => draft.ensure_link(link)?,
        }
        Ok(())
    }

    /// This comes last, since no link can be given to someone who is retired.
    fn set_standings(&self, draft: &mut Draft, extent: Extent) -> Result<Vec<String>> {
        let mut said: Vec<_> =
            self.people.iter().filter_map(|(id, said)| Some((id, said.standing?))).collect();
        said.sort();
        let mut still_out = 0;
        for (person, standing) in said {
            match draft.directory.people.get(person).map(|known| known.standing) {
                Some(known) if known < standing => draft.shut_out(person, standing, extent)?,
                known => still_out += usize::from(known > Some(standing)),
            }
            draft.check_size()?;
        }
        let note = || format!("An import unlocks no one, so {still_out} stay locked or retired.");
        Ok((still_out > 0).then(note).into_iter().collect())
    }
}

fn details(row: &Row<'_>) -> Result<Details> {
    Ok(Details {
        full_name: row.get("full_name", str::parse)?,
        sponsor: row.get("sponsor", str::parse)?,
        contact: row.get("contact", str::parse)?,
        due: row.get("due", date)?,
    })
}

/// What a row leaves out stays as it is: an empty cell takes no limit away.
fn link(draft: &Draft, row: &Row<'_>, person: &PersonId) -> Result<Option<Link>> {
    let accounts = match (row.get("account", str::parse)?, row.get("host", str::parse)?) {
        (Some(name), Some(hosts)) => Accounts { name, hosts },
        (None, None) => return Ok(None),
        (Some(_), None) => bail!("it has an account and no host"),
        (None, Some(_)) => bail!("it has a host and no account"),
    };
    let usual = draft.spell(Link::new(person.clone(), accounts));
    let known = draft.directory.link(&usual.accounts).filter(|known| known.person == *person);
    let vouch = row.get("vouch", yes_or_no)?.unwrap_or(known.unwrap_or(&usual).vouch);
    let expires = row.get("expires", date)?.or(known.and_then(|known| known.expires));
    let unattended = known.is_some_and(|known| known.unattended && known.vouch == vouch);
    Ok(Some(Link { vouch, expires, unattended, ..usual }))
}

fn groups(text: &str) -> Result<Vec<GroupName>, Invalid> {
    text.split(SEPARATORS).map(str::trim).filter(|it| !it.is_empty()).map(str::parse).collect()
}

/// The year must come first: 01/02/2027 means two things.
fn date(text: &str) -> Result<Timestamp, &'static str> {
    text.replace('/', "-").parse().map_err(|_| "write the date as 2027-01-31")
}

fn yes_or_no(text: &str) -> Result<bool, &'static str> {
    match text.to_lowercase().as_str() {
        "yes" | "y" | "true" | "1" => Ok(true),
        "no" | "n" | "false" | "0" => Ok(false),
        _ => Err("expected yes or no"),
    }
}

fn standing(text: &str) -> Result<Standing, &'static str> {
    serde_json::from_value(text.to_lowercase().into())
        .map_err(|_| "expected active, locked or retired")
}

pub(crate) fn summary(draft: &Draft, is_dry_run: bool) -> Outcome<ImportRow> {
    let count =
        |action| draft.events.iter().filter(|it| it.action.as_deref() == Some(action)).count();
    let (people, links) = (count("user add"), count("user link"));
    let others = draft.events.len() - people - links;
    let verb = if is_dry_run { "Would add" } else { "Added" };
    let line = format!("{verb} {people} people and {links} links, with {others} other changes.");
    let changes = is_dry_run.then(|| draft.lines());
    let lines: Vec<_> = [line].into_iter().chain(changes.iter().flatten().cloned()).collect();
    Outcome::lines(
        lines,
        ImportRow { people, links, other_changes: others, dry_run: is_dry_run, changes },
    )
}
