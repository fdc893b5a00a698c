//! The `account` phase: locked people are turned away, with or without an agent.

use avouch_protocol::{
    files::{self, Access},
    local::{Request, User},
};

use crate::{Verdict, call::Call, ffi::Style};

pub(crate) fn check(call: &Call) -> Verdict {
    if call.is_unattended() {
        return Verdict::NoObjection;
    }
    match call.user().map_or(Verdict::NoObjection, |user| check_user(call, &user)) {
        Verdict::NoObjection if call.remember(|memory| memory.permit).is_some() => {
            call.show(Style::Error, "Your password has expired, and must be changed now.");
            Verdict::MustChange
        }
        verdict => verdict,
    }
}

pub(crate) fn check_user(call: &Call, user: &User) -> Verdict {
    if !is_locked(&locked_list(call), user) {
        return Verdict::NoObjection;
    }
    call.report(&Request::TurnedAway { user: user.clone(), place: call.place() });
    call.log(&format!("account {} refused: its owner is locked or retired", user.name));
    call.show(Style::Error, "This account's owner is locked out. Ask a security officer.");
    Verdict::Refuse
}

/// A list that cannot be read or trusted locks no one: otherwise it would lock everyone.
fn locked_list(call: &Call) -> String {
    let bytes = files::read(&call.dirs.locked_accounts(), Access::Public)
        .inspect_err(|error| call.log(&format!("cannot use the list of locked accounts: {error}")));
    String::from_utf8_lossy(&bytes.ok().flatten().unwrap_or_default()).into_owned()
}

/// UID 0 is exempt, so that there is always a way to repair the host.
fn is_locked(list: &str, user: &User) -> bool {
    let names_user = |(lowest, name): (&str, &str)| {
        name == user.name.as_str() && lowest.parse().is_ok_and(|lowest: u32| user.uid >= lowest)
    };
    user.uid != 0 && list.lines().filter_map(|line| line.split_once(' ')).any(names_user)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn locks(name: &str, uid: u32) -> bool {
        let list = "0 root\n0 ann lee\n1000 backup\nnonsense\n";
        is_locked(list, &User { name: name.parse().unwrap(), uid })
    }

    #[test]
    fn names_are_compared_whole_and_exactly() {
        assert!(locks("ann lee", 5) && locks("ann lee", u32::MAX - 1));
        assert!(!locks("ann", 5) && !locks("lee", 5) && !locks("Ann Lee", 5));
    }

    #[test]
    fn root_and_a_system_account_that_only_shares_the_name_are_not_locked() {
        assert!(!locks("root", 0));
        assert!(!locks("backup", 34) && locks("backup", 1000));
    }
}
