//! What hosts say that they have: `avouch host accounts` and `avouch user logins`.

use std::collections::{BTreeSet, HashMap, HashSet};

use anyhow::{Context, Result};
use avouch_policy::{Host, Hosts, Standing};
use avouch_protocol::{
    AccountName, HostName, PersonId,
    inventory::{LiveLogin, LoginAccount},
};
use serde_json::json;

use crate::{
    admin::{call::AdminCall, outcome::Outcome, page::Page},
    directory::lookup,
    hosts::presence::{AccountList, LoginList},
    logins::live::LocalLogin,
};

/// People, by the names that might be theirs.
#[derive(Default)]
struct NameIndex {
    by_account: HashMap<AccountName, BTreeSet<PersonId>>,
    by_full_name: HashMap<String, BTreeSet<PersonId>>,
}

impl AdminCall {
    pub(crate) async fn accounts(&self, name: &HostName) -> Result<Outcome> {
        let host = lookup::find_host(&self.directory, name)?;
        let listed = self.store.get(host.id.to_string()).await?;
        let AccountList { accounts: mut listed, .. } = listed
            .with_context(|| format!("{name} has not listed its accounts; start its agent"))?;
        let is_cut = listed.total > listed.items.len() as u64;
        listed.items.retain(|account| !account.has_no_shell);
        let name_index = self.name_index(&listed.items).await?;
        let rows: Vec<_> = listed
            .items
            .iter()
            .map(|account| {
                let owner =
                    self.directory.deciding_link(&account.name, host).map(|link| &link.person);
                let shared = self.directory.rule_sharing(&account.name, host).is_some();
                let suggestion = name_index
                    .suggest(account)
                    .filter(|_| owner.is_none() && !shared && account.uid != 0);
                json!({
                    "account": account.name, "uid": account.uid, "full_name": account.full_name,
                    "person": owner, "shared": shared,
                    "suggested": suggestion.map(|it| it.0), "because": suggestion.map(|it| it.1),
                })
            })
            .collect();
        let has_suggestion = rows.iter().any(|row| !row["suggested"].is_null());
        let mut outcome = Outcome::table(
            "account uid full_name person suggested because",
            rows,
            "It has no login account.",
        );
        if has_suggestion {
            let accept = format!("avouch user link PERSON ACCOUNT@{}", host.name);
            outcome = outcome
                .noting(format!("A name is no proof. To accept a suggestion, run `{accept}`."));
        }
        if is_cut {
            outcome = outcome.noting(format!("These are the first of {}.", listed.total));
        }
        Ok(outcome)
    }

    async fn name_index(&self, accounts: &[LoginAccount]) -> Result<NameIndex> {
        let (mut name_index, hosts) = (NameIndex::default(), self.hosts_by_id());
        let names: HashSet<_> = accounts.iter().map(|account| account.name.as_str()).collect();
        for person in self.directory.people.values().filter(|it| it.standing != Standing::Retired) {
            let id = &person.person;
            let linked = self.directory.links_of(id).map(|link| link.accounts.name.as_str());
            for name in linked.chain([id.as_str()]).filter(|name| names.contains(name)) {
                name_index.by_account.entry(name.parse()?).or_default().insert(id.clone());
            }
            name_index.note_full_name(person.details.full_name.as_ref().map(PersonId::as_str), id);
        }
        let learn = |id: String, AccountList { accounts: listed, .. }| {
            for account in &listed.items {
                if let Some(link) =
                    hosts.get(&id).and_then(|it| self.directory.deciding_link(&account.name, it))
                {
                    name_index.note_full_name(
                        account.full_name.as_ref().map(AccountName::as_str),
                        &link.person,
                    );
                }
            }
        };
        self.store.scan(learn).await?;
        Ok(name_index)
    }

    pub(crate) async fn live_logins(
        &self,
        person: Option<PersonId>,
        page: &Page,
    ) -> Result<Outcome> {
        person.as_ref().map(|person| lookup::find_person(&self.directory, person)).transpose()?;
        let (hosts, mut logins) = (self.hosts_by_id(), Vec::new());
        let collect = |id: String, LoginList(listed)| {
            let wanted =
                listed.items.into_iter().filter(|it| person.is_none() || it.person == person);
            logins.extend(wanted.filter_map(|login| Some((*hosts.get(&id)?, login))));
        };
        self.store.scan(collect).await?;
        logins.sort_by_key(|(_, login)| std::cmp::Reverse(login.since));
        let mut events = HashMap::new();
        self.store.scan(|key, LocalLogin(event)| events.extend([(key, event)])).await?;
        let row = |(host, login): &(&Host, LiveLogin)| {
            let local = login.session.and_then(|it| events.get(&LocalLogin::key(host.id, it)));
            let mut row = json!(login);
            (row["id"], row["host"]) = (json!(login.event.as_ref().or(local)), json!(host.name));
            row
        };
        let shape = ("id since person account host service origin port state", "No login is open.");
        Ok(page.table(shape, &logins, |it| row(it).to_string(), row))
    }

    pub(crate) fn hosts_by_id(&self) -> HashMap<String, &Host> {
        self.directory.hosts_among(&Hosts::All).map(|host| (host.id.to_string(), host)).collect()
    }
}

impl NameIndex {
    fn note_full_name(&mut self, name: Option<&str>, person: &PersonId) {
        if let Some(name) = name {
            self.by_full_name.entry(name.to_lowercase()).or_default().insert(person.clone());
        }
    }

    /// The one person to whom every clue points.
    fn suggest(&self, account: &LoginAccount) -> Option<(&PersonId, &'static str)> {
        let full_name = account.full_name.as_ref().map(|name| name.as_str().to_lowercase());
        let by_full_name = full_name.and_then(|name| self.by_full_name.get(&name));
        let by_account = self.by_account.get(&account.name);
        let mut all: BTreeSet<_> = by_full_name.into_iter().chain(by_account).flatten().collect();
        let because = if by_account.is_some() { "same account name" } else { "same full name" };
        all.pop_first().filter(|_| all.is_empty()).map(|person| (person, because))
    }
}
