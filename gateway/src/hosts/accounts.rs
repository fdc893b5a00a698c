//! `avouch host accounts`: a host's login accounts, and whose they may be.

use std::collections::{BTreeSet, HashMap, HashSet};

use avouch_api::{AccountRow, HostAccountList, Outcome, Perform};
use avouch_policy::Standing;
use avouch_protocol::{AccountName, PersonId, inventory::LoginAccount};

use crate::{
    admin::call::AdminCall,
    directory::lookup::{find_host, hosts_by_id},
    error::{Error, Result},
    hosts::presence::AccountList,
};

/// People, by the names that might be theirs.
#[derive(Default)]
struct NameIndex {
    by_account: HashMap<AccountName, BTreeSet<PersonId>>,
    by_full_name: HashMap<String, BTreeSet<PersonId>>,
}

impl Perform<HostAccountList, Error> for AdminCall {
    async fn perform(
        &self,
        HostAccountList { name }: HostAccountList,
    ) -> Result<Outcome<AccountRow>> {
        let host = find_host(&self.directory, &name)?;
        let Some(AccountList { accounts: mut listed, .. }) =
            self.store.get(host.id.to_string()).await?
        else {
            return Err(Error::Conflict(format!(
                "{name} has not listed its accounts; start its agent"
            )));
        };
        let is_cut = listed.total > listed.items.len() as u64;
        listed.items.retain(|account| !account.has_no_shell);
        let name_index = name_index(self, &listed.items).await?;
        let rows = listed.items.into_iter().map(|account| {
            let owner =
                self.directory.deciding_link(&account.name, host).map(|link| link.person.clone());
            let shared = self.directory.rule_sharing(&account.name, host).is_some();
            let is_open = owner.is_none() && !shared && account.uid != 0;
            let (suggested, because) = name_index.suggest(&account).filter(|_| is_open).unzip();
            AccountRow {
                account: account.name,
                uid: account.uid,
                full_name: account.full_name,
                person: owner,
                shared,
                suggested: suggested.cloned(),
                because: because.map(Into::into),
            }
        });
        let columns = "account uid full_name person suggested because";
        let mut outcome = Outcome::table(columns, rows, "It has no login account.");
        if outcome.rows.iter().any(|row| row.suggested.is_some()) {
            let accept = format!("avouch user link PERSON ACCOUNT@{}", host.name);
            outcome
                .notes
                .push(format!("A name is no proof. To accept a suggestion, run `{accept}`."));
        }
        if is_cut {
            outcome.notes.push(format!("These are the first of {}.", listed.total));
        }
        Ok(outcome)
    }
}

async fn name_index(call: &AdminCall, accounts: &[LoginAccount]) -> Result<NameIndex> {
    let mut name_index = NameIndex::default();
    let hosts = hosts_by_id(&call.directory);
    let names: HashSet<_> = accounts.iter().map(|account| account.name.as_str()).collect();
    for person in call.directory.people.values().filter(|it| it.standing != Standing::Retired) {
        let id = &person.person;
        let linked = call.directory.links_of(id).map(|link| link.accounts.name.as_str());
        for name in linked.chain([id.as_str()]).filter(|name| names.contains(name)) {
            name_index.by_account.entry(name.parse()?).or_default().insert(id.clone());
        }
        name_index.note_full_name(person.details.full_name.as_ref().map(PersonId::as_str), id);
    }
    let learn = |id: String, AccountList { accounts: listed, .. }| {
        for account in &listed.items {
            if let Some(link) =
                hosts.get(&id).and_then(|it| call.directory.deciding_link(&account.name, it))
            {
                name_index.note_full_name(
                    account.full_name.as_ref().map(AccountName::as_str),
                    &link.person,
                );
            }
        }
    };
    call.store.scan(learn).await?;
    Ok(name_index)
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
