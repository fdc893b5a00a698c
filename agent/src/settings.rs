//! `agent.toml`.

use std::{collections::BTreeMap, io};

use avouch_protocol::{AccountName, Dirs, ServiceName, settings};
use serde::Deserialize;

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Settings {
    services: BTreeMap<Delegable, Service>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct Service {
    /// Besides root, this account may redeem and report for the service.
    account: Delegate,
}

#[derive(Debug, PartialEq, Deserialize)]
#[serde(untagged, expecting = "expected an account's name or UID")]
pub(crate) enum Delegate {
    Uid(u32),
    Name(AccountName),
}

/// A service that an account other than root may speak for. The system's own ways in are not.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(try_from = "ServiceName")]
struct Delegable(ServiceName);

impl TryFrom<ServiceName> for Delegable {
    type Error = String;

    fn try_from(service: ServiceName) -> Result<Self, String> {
        let reserved = ["ssh", "login", "remote", "passwd", "polkit", "runuser", "runuser-l"];
        match service.switches_account() || reserved.contains(&service.as_str()) {
            true => Err(format!("only root may act for {service}; remove this section")),
            false => Ok(Self(service)),
        }
    }
}

impl Settings {
    pub(crate) fn load(dirs: &Dirs) -> io::Result<Self> {
        settings::load(&dirs.agent_settings())
    }

    pub(crate) fn delegate(&self, service: &ServiceName) -> Option<&Delegate> {
        self.services.get(&Delegable(service.clone())).map(|service| &service.account)
    }
}

impl Delegate {
    /// A name of digits alone is a UID, as it is to `chown`.
    pub(crate) fn uid_or_name(&self) -> Result<u32, &AccountName> {
        match self {
            Self::Uid(uid) => Ok(*uid),
            Self::Name(name) => name.as_str().parse().map_err(|_| name),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<Settings, String> {
        settings::parse(text.as_bytes())
    }

    #[test]
    fn a_service_account_is_a_name_or_a_uid() {
        let text = "services.a.account = 'pg'\nservices.b.account = '7'\nservices.c.account = 8";
        let settings = parse(text).unwrap();
        let of = |name: &str| settings.delegate(&name.parse().unwrap()).map(Delegate::uid_or_name);
        assert_eq!(of("a"), Some(Err(&"pg".parse().unwrap())));
        assert_eq!((of("b"), of("c"), of("d")), (Some(Ok(7)), Some(Ok(8)), None));
    }

    #[test]
    fn the_systems_own_services_cannot_be_handed_to_an_account() {
        for service in ["ssh", "sshd", "sudo", "su", "su-l", "login", "passwd", "polkit-1"] {
            let mistake = parse(&format!("\n[services.{service}]\naccount = 'x'")).unwrap_err();
            assert!(mistake.starts_with("2:") && mistake.contains("only root"), "{mistake}");
        }
    }

    #[test]
    fn a_misspelt_key_is_refused_with_its_line() {
        let mistake = parse("[services.web]\nacount = 'www'").unwrap_err();
        assert!(mistake.starts_with("2: services.web.acount:"), "{mistake}");
    }
}
