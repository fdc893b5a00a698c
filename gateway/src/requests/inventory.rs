//! Keeps what a host says that it has. No decision rests on it but the host's own.

use avouch_limiter::Budget;
use avouch_protocol::{
    Refusal, Span,
    inventory::{Inventory, Listed, LiveLogin, LoginAccount},
    wire::Reply,
};
use serde::{Deserialize, Serialize};

use super::{Answer, Desk};
use crate::{limits, store::state};

const KEPT_FOR: Span = Span::days(400);
const UPDATES: Budget = Budget::new(2, 20);

/// Both are kept under the host's ID.
#[derive(Serialize, Deserialize)]
pub(crate) struct AccountList {
    pub(crate) accounts: Listed<LoginAccount>,
    pub(crate) takes_passwords: bool,
}
state!(AccountList = "accounts");

#[derive(Serialize, Deserialize)]
pub(crate) struct LoginList(pub(crate) Listed<LiveLogin>);
state!(LoginList = "logins");

impl Desk<'_, '_> {
    pub(crate) fn take_inventory(
        &mut self,
        Inventory { accounts, takes_passwords, logins }: Inventory,
    ) -> Answer {
        let (key, until) = (self.host.id.to_string(), self.transaction.now + KEPT_FOR);
        if !limits::spend(self.transaction, &format!("inventory\n{key}"), UPDATES)? {
            return Ok(Refusal::Throttled.into());
        }
        if let Some(accounts) = accounts {
            self.transaction.put(&key, &AccountList { accounts, takes_passwords }, until);
        }
        match logins {
            Some(logins) if logins.items.is_empty() => self.transaction.delete::<LoginList>(&key),
            Some(logins) => self.transaction.put(&key, &LoginList(logins), until),
            None => {}
        }
        Ok(Reply::Done)
    }
}
