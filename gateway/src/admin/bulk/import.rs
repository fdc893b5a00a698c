//! `avouch user import`. It adds and updates, and never unlinks or unlocks.

use std::collections::HashMap;

use anyhow::{Context, Result, bail, ensure};
use avouch_protocol::{PersonId, Timestamp};
use serde_json::json;

use super::columns::{Row, Table};
use crate::{
    admin::{Outcome, draft::Draft},
    directory::{Accounts, Details, Link, Standing},
};

const MOST_ERRORS_SHOWN: usize = 1000;

/// What the file says of one person, over all of their rows.
#[derive(Default)]
struct Said {
    details: Details,
    standing: Option<Standing>,
}

pub(super) fn read(draft: &mut Draft, text: &str) -> Result<()> {
    let (mut table, mut people, mut errors) = (Table::find(text)?, HashMap::new(), Vec::new());
    let mut count = 0;
    while let Some((number, cells)) = table.next_row()? {
        if let Err(error) = table.row(&cells).and_then(|row| take(draft, &row, &mut people)) {
            count += 1;
            errors.extend((count <= MOST_ERRORS_SHOWN).then(|| format!("row {number}: {error:#}")));
        }
        draft.check_size()?;
    }
    if count > 0 {
        let rows = if count == 1 { "row has" } else { "rows have" };
        bail!("nothing was imported, because {count} {rows} an error:\n{}", errors.join("\n"));
    }
    // Last, since no link can be given to someone who is retired.
    let mut shut_out: Vec<_> =
        people.into_iter().filter_map(|(id, said)| Some((id, said.standing?))).collect();
    shut_out.sort();
    for (person, standing) in shut_out {
        if draft.directory.people.get(&person).is_some_and(|known| known.standing < standing) {
            draft.set_standing(&person, standing, true)?;
            draft.check_size()?;
        }
    }
    Ok(())
}

fn take(draft: &mut Draft, row: &Row<'_>, people: &mut HashMap<PersonId, Said>) -> Result<()> {
    let person: PersonId = row.get("person", str::parse)?.context("it names no person")?;
    let (details, link) = (details(row)?, link(row, &person)?);
    let said = people.entry(person.clone()).or_default();
    let (merged, standing) =
        (details.clone().or(said.details.clone()), row.get("standing", standing)?);
    let agrees = merged == said.details.clone().or(details)
        && standing.zip(said.standing).is_none_or(|(a, b)| a == b);
    ensure!(agrees, "an earlier row gives {person} other details");
    *said = Said { details: merged.clone(), standing: standing.or(said.standing) };

    match draft.directory.people.get(&person) {
        Some(known) => draft.set_details("user set", &person, merged.or(known.details.clone()))?,
        None => drop(draft.add_person(person, merged)?),
    }
    let now = draft.now;
    link.filter(|link| link.expires.is_none_or(|end| end > now))
        .map_or(Ok(()), |link| draft.ensure_link(link))
}

fn details(row: &Row<'_>) -> Result<Details> {
    Ok(Details {
        full_name: row.get("full_name", str::parse)?,
        sponsor: row.get("sponsor", str::parse)?,
        contact: row.get("contact", str::parse)?,
        due: row.get("due", date)?,
    })
}

fn link(row: &Row<'_>, person: &PersonId) -> Result<Option<Link>> {
    let accounts = match (row.get("account", str::parse)?, row.get("host", str::parse)?) {
        (Some(name), Some(hosts)) => Accounts { name, hosts },
        (None, None) => return Ok(None),
        (Some(_), None) => bail!("it has an account and no host"),
        (None, Some(_)) => bail!("it has a host and no account"),
    };
    let (vouch, expires) =
        (row.get("vouch", yes_or_no)?.unwrap_or(false), row.get("expires", date)?);
    Ok(Some(Link { person: person.clone(), accounts, vouch, expires }))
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

pub(super) fn summary(draft: &Draft, is_dry_run: bool) -> Outcome {
    let count =
        |action| draft.events.iter().filter(|it| it.action.as_deref() == Some(action)).count();
    let (people, links) = (count("user add"), count("user link"));
    let others = draft.events.len() - people - links;
    let verb = if is_dry_run { "Would add" } else { "Added" };
    let line = format!("{verb} {people} people and {links} links, with {others} other changes.");
    let row =
        json!({ "people": people, "links": links, "other_changes": others, "dry_run": is_dry_run });
    Outcome::lines([line], row)
}
