//! `avouch access list`: who can reach what, and by which rule.

use std::collections::{HashMap, HashSet};

use avouch_api::{AccessList, AccessListing, AccessRow, Layout, Outcome, Perform, TextRow, WayIn};
use avouch_policy::{Access, Directory, Host, Link, Way, access_of, direct_access_of};
use avouch_protocol::{
    AccountName, Address, HostName, PersonId, ServiceName, Timestamp, report::Method,
};
use avouch_store::{Event, EventFilter, Kind, Store};
use serde_json::json;
use tokio::task::spawn_blocking;

use crate::{
    admin::{call::AdminCall, wording::counted},
    directory::lookup::{find_host, find_person},
    error::{Error, Result, ensure},
    files::spreadsheet::Csv,
    passwords::records::PasswordEntry,
};

const COLUMNS: &str = "person account host service from rule group sudo last_used no_sudo";
const CSV_COLUMNS: &str = "person account host service from rule group sudo last_used origin link_group confirm expires request way no_sudo";

const MOST_ROWS: usize = 200_000;

/// Of a person's logins into one account, the last use of a service is looked for among so many.
const LOGINS_SEARCHED: u64 = 20;

impl Perform<AccessList, Error> for AdminCall {
    async fn perform(&self, mut query: AccessList) -> Result<Outcome<AccessListing>> {
        query.user = self.confine(query.user)?;
        let mut with_password = HashSet::new();
        if !self.directory.password_hosts.is_empty() {
            let note =
                |person: String, _: PasswordEntry| with_password.extend(person.parse::<PersonId>());
            self.store.scan(note).await?;
        }
        let directory = self.directory.clone();
        let asked = query.clone();
        let mut outcome =
            spawn_blocking(move || list(&directory, &with_password, &asked)).await??;
        let mut last_uses = LastUses { store: &self.store, has_any: HashMap::new() };
        for row in &mut outcome.rows {
            row.last_used = last_uses.of(row).await?;
        }
        let certificates = self.directory.emergencies.values().filter(|certificate| {
            certificate.ended.is_none()
                && (query.user.is_none() || certificate.holder == query.user)
        });
        if let count @ 1.. = certificates.count() {
            let count = counted(count, "certificate");
            outcome
                .notes
                .push(format!("Besides these, `avouch emergency list` shows {count} in force."));
        }
        if !query.csv {
            return Ok(outcome.map(|row| AccessListing::Row(row.into())));
        }
        let rows: Vec<_> = outcome.rows.iter().map(|row| json!(row)).collect();
        let csv = Csv::new(CSV_COLUMNS).records(&rows).map_err(Error::internal)?;
        let text = format!("\u{feff}{}", String::from_utf8_lossy(&csv));
        outcome.layout = Layout::Hidden;
        Ok(outcome.with_rows(vec![AccessListing::Csv(TextRow { text })]))
    }
}

/// One row of the review.
enum Entrance<'a> {
    Ticket(Access<'a>),
    Direct(Way, &'a Host, &'a Link),
}

impl Entrance<'_> {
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
    AccessList { user, host, page, .. }: &AccessList,
) -> Result<Outcome<AccessRow>> {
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
                .map(|access| (person, Entrance::Ticket(access))),
        );
        for way in
            [Way::Key].into_iter().chain(with_password.contains(person).then_some(Way::Password))
        {
            let places = direct_access_of(directory, person, way, host).into_iter();
            all.extend(places.map(|(host, link)| (person, Entrance::Direct(way, host, link))));
        }
        ensure!(
            all.len() <= MOST_ROWS,
            Unacceptable,
            "there are over {MOST_ROWS} rows; give --user or --host"
        );
    }
    // Each person's rows came in the order of the rules, which a stable sort keeps.
    all.sort_by(|(one, first), (other, second)| (one, first.place()).cmp(&(other, second.place())));
    let words = |(person, entrance): &(&PersonId, Entrance<'_>)| {
        let (host, account) = entrance.place();
        match entrance {
            Entrance::Ticket(access) => format!("{person} {account}@{host} {}", access.rule),
            Entrance::Direct(way, ..) => format!("{person} {account}@{host} {}", origin_of(*way)),
        }
    };
    Ok(page.table(COLUMNS, "No rule lets anyone in.", all, words, row))
}

fn row((person, entrance): (&PersonId, Entrance<'_>)) -> AccessRow {
    match entrance {
        Entrance::Ticket(Access { rule, origin, target, account, link, request, code }) => {
            AccessRow {
                person: person.clone(),
                account: account.clone(),
                host: target.name.clone(),
                service: rule.service.clone(),
                way: WayIn::Ticket,
                from: rule.from.to_string(),
                origin: origin.map(|(caller, host)| Address {
                    account: caller.name.clone(),
                    host: host.name.clone(),
                }),
                rule: Some(rule.id),
                group: rule.group.clone(),
                link_group: link.and_then(|link| link.group.clone()),
                sudo: rule.sudo,
                no_sudo: target.why_no_sudo().filter(|_| rule.sudo).map(Into::into),
                confirm: code,
                request: request.map(|request| request.id),
                expires: request.map(|request| request.until).into_iter().chain(rule.expires).min(),
                last_used: None,
            }
        }
        Entrance::Direct(way, host, link) => AccessRow {
            person: person.clone(),
            account: link.accounts.name.clone(),
            host: host.name.clone(),
            service: ServiceName::ssh(),
            way: if way == Way::Key { WayIn::Key } else { WayIn::Password },
            from: origin_of(way).into(),
            origin: None,
            rule: None,
            group: None,
            link_group: link.group.clone(),
            sudo: false,
            no_sudo: None,
            confirm: None,
            request: None,
            expires: link.expires,
            last_used: None,
        },
    }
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
        AccessRow { person, account, host, service, way, .. }: &AccessRow,
    ) -> Result<Option<Timestamp>> {
        let any = EventFilter {
            person: Some(person.clone()),
            kind: Some(Kind::Login),
            ..Default::default()
        };
        let here =
            EventFilter { host: Some(host.clone()), account: Some(account.clone()), ..any.clone() };
        if !self.has_any.contains_key(person) {
            let found = self.store.read(move |reader| reader.search(&any, None, 1)).await?;
            self.has_any.insert(person.clone(), !found.is_empty());
        }
        if !self.has_any[person] {
            return Ok(None);
        }
        let found =
            self.store.read(move |reader| reader.search(&here, None, LOGINS_SEARCHED)).await?;
        let mut logins = found.iter().flat_map(|it| it.event());
        let method = match way {
            WayIn::Key => Some(Method::Key),
            WayIn::Password => Some(Method::Password),
            WayIn::Ticket => None,
        };
        let is_use = |login: &Event| {
            login.service.as_ref() == Some(service) && (method.is_none() || login.method == method)
        };
        Ok(logins.find(is_use).map(|login| login.time))
    }
}
