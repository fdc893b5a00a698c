//! `avouch access list`: who can reach what, and by which rule.

use std::collections::{HashMap, HashSet};

use anyhow::{Result, ensure};
use avouch_policy::{Access, Directory, Host, Link, Way, access_of, direct_access_of};
use avouch_protocol::{AccountName, HostName, PersonId, ServiceName, Timestamp, report::Method};
use avouch_store::{Event, EventFilter, Kind, Store};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::task::spawn_blocking;

use crate::{
    admin::{
        call::AdminCall,
        outcome::{Layout, Outcome, counted},
        page::Page,
    },
    directory::lookup::{find_host, find_person},
    files::spreadsheet::Csv,
    passwords::records::PasswordEntry,
};

const COLUMNS: &str = "person account host service from rule group sudo last_used no_sudo";
const CSV_COLUMNS: &str = "person account host service from rule group sudo last_used origin link_group confirm expires request way no_sudo";

const MOST_ROWS: usize = 200_000;

/// Of a person's logins into one account, the last use of a service is looked for among so many.
const LOGINS_SEARCHED: u64 = 20;

#[derive(clap::Subcommand, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum AccessCommand {
    /// List who can reach which account on which host, by which rule and group, with the last use
    List(AccessQuery),
}

#[derive(clap::Args, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct AccessQuery {
    /// Only this person's
    #[arg(long, value_name = "PERSON")]
    pub(crate) user: Option<PersonId>,
    /// Only into this host
    #[arg(long)]
    host: Option<HostName>,
    /// As CSV; the API gives it in the field `text`
    #[arg(long)]
    pub csv: bool,
    #[command(flatten)]
    page: Page,
}

impl AdminCall {
    pub(crate) async fn access(
        &self,
        AccessCommand::List(query): AccessCommand,
    ) -> Result<Outcome> {
        let (directory, is_csv) = (self.directory.clone(), query.csv);
        let only = query.user.clone();
        let mut with_password = HashSet::new();
        if !directory.password_hosts.is_empty() {
            self.store
                .scan(|person, _: PasswordEntry| with_password.extend(person.parse::<PersonId>()))
                .await?;
        }
        let mut outcome =
            spawn_blocking(move || list(&directory, &with_password, &query)).await??;
        let mut last_uses = LastUses { store: &self.store, has_any: HashMap::new() };
        for row in &mut outcome.rows {
            row["last_used"] = json!(last_uses.of(Use::deserialize(&*row)?).await?);
        }
        if is_csv {
            let text = String::from_utf8(Csv::new(CSV_COLUMNS).records(&outcome.rows)?)?;
            (outcome.rows, outcome.layout) =
                (vec![json!({ "text": format!("\u{feff}{text}") })], Layout::Hidden);
        }
        let apart = self
            .directory
            .emergencies
            .values()
            .filter(|it| it.ended.is_none() && (only.is_none() || it.holder == only))
            .count();
        let remark = format!(
            "Besides these, `avouch emergency list` shows {} in force.",
            counted(apart, "certificate")
        );
        outcome.notes.extend((apart > 0).then_some(remark));
        Ok(outcome)
    }
}

/// One row of the review.
enum WayIn<'a> {
    Ticket(Access<'a>),
    Direct(Way, &'a Host, &'a Link),
}

impl WayIn<'_> {
    fn place(&self) -> (&HostName, &AccountName) {
        match self {
            Self::Ticket(access) => (&access.target.name, access.account),
            Self::Direct(_, host, link) => (&host.name, &link.accounts.name),
        }
    }
}

fn origin_of(way: Way) -> &'static str {
    match way {
        Way::Key => "a key",
        Way::Password => "an Avouch password",
    }
}

fn list(
    directory: &Directory,
    with_password: &HashSet<PersonId>,
    AccessQuery { user, host, page, .. }: &AccessQuery,
) -> Result<Outcome> {
    let host: Option<&Host> = host.as_ref().map(|it| find_host(directory, it)).transpose()?;
    let people: Vec<_> = match user {
        Some(person) => vec![&find_person(directory, person)?.person],
        None => directory.people.keys().collect(),
    };
    let mut all = Vec::new();
    for person in people {
        all.extend(
            access_of(directory, person, host)
                .into_iter()
                .map(|access| (person, WayIn::Ticket(access))),
        );
        for way in
            [Way::Key].into_iter().chain(with_password.contains(person).then_some(Way::Password))
        {
            let places = direct_access_of(directory, person, way, host).into_iter();
            all.extend(places.map(|(host, link)| (person, WayIn::Direct(way, host, link))));
        }
        ensure!(all.len() <= MOST_ROWS, "there are over {MOST_ROWS} rows; give --user or --host");
    }
    // Each person's rows came in the order of the rules, which a stable sort keeps.
    all.sort_by(|(one, first), (other, second)| (one, first.place()).cmp(&(other, second.place())));
    let words = |(person, way_in): &(&PersonId, WayIn<'_>)| {
        let (host, account) = way_in.place();
        match way_in {
            WayIn::Ticket(access) => format!("{person} {account}@{host} {}", access.rule),
            WayIn::Direct(way, ..) => format!("{person} {account}@{host} {}", origin_of(*way)),
        }
    };
    Ok(page.table((COLUMNS, "No rule lets anyone in."), all, words, row))
}

fn row((person, way_in): (&PersonId, WayIn<'_>)) -> Value {
    let Access { rule, origin, target, account, link, request, code } = match way_in {
        WayIn::Ticket(access) => access,
        WayIn::Direct(way, host, link) => {
            return json!({
                "person": person, "account": link.accounts.name, "host": host.name, "service": "ssh",
                "from": origin_of(way), "origin": null, "rule": null, "group": null, "link_group": link.group,
                "sudo": false, "no_sudo": null, "confirm": null, "request": null, "expires": link.expires, "way": way,
            });
        }
    };
    json!({
        "person": person, "account": account, "host": target.name, "service": rule.service,
        "from": rule.from, "origin": origin.map(|(caller, host)| format!("{}@{}", caller.name, host.name)),
        "rule": rule.id, "group": rule.group, "link_group": link.and_then(|it| it.group.as_ref()),
        "sudo": rule.sudo, "no_sudo": target.why_no_sudo().filter(|_| rule.sudo),
        "confirm": code, "way": "ticket", "request": request.map(|it| it.id),
        "expires": request.map(|it| it.until).into_iter().chain(rule.expires).min(),
    })
}

#[derive(Deserialize)]
struct Use {
    person: PersonId,
    account: AccountName,
    host: HostName,
    service: ServiceName,
    way: String,
}

/// From the audit, so it reaches back as far as that does.
struct LastUses<'a> {
    store: &'a Store,
    /// Whether a person has ever logged in. It spares a search for each of their rows.
    has_any: HashMap<PersonId, bool>,
}

impl LastUses<'_> {
    async fn of(
        &mut self,
        Use { person, account, host, service, way }: Use,
    ) -> Result<Option<Timestamp>> {
        let any = EventFilter {
            person: Some(person.clone()),
            kind: Some(Kind::Login),
            ..Default::default()
        };
        let here = EventFilter { host: Some(host), account: Some(account), ..any.clone() };
        if !self.has_any.contains_key(&person) {
            let found = self.store.read(move |reader| reader.search(&any, None, 1)).await?;
            self.has_any.insert(person.clone(), !found.is_empty());
        }
        if !self.has_any[&person] {
            return Ok(None);
        }
        let found =
            self.store.read(move |reader| reader.search(&here, None, LOGINS_SEARCHED)).await?;
        let mut logins = found.iter().flat_map(|it| it.event());
        let method = match way.as_str() {
            "key" => Some(Method::Key),
            "password" => Some(Method::Password),
            _ => None,
        };
        let is_use = |login: &Event| {
            login.service.as_ref() == Some(&service) && (method.is_none() || login.method == method)
        };
        Ok(logins.find(is_use).map(|login| login.time))
    }
}
