//! `agent.toml`.

use std::{collections::BTreeMap, io};

use avouch_protocol::{AccountName, Dirs, ServiceName, settings};
use serde::Deserialize;

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Settings {
    services: BTreeMap<Delegable, Service>,
    pub(crate) guard: Option<crate::guard::Guard>,
    /// For web servers that cannot use a Unix socket. It is opened on 127.0.0.1 alone.
    pub(crate) forward_auth_port: Option<std::num::NonZeroU16>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct Service {
    /// Besides root, this account may redeem and report for the service.
    account: Option<Delegate>,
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

const RESERVED: &str = "ssh sshd login remote passwd chpasswd chfn chsh polkit runuser runuser-l other \
    kde kde-np kcheckpass gdm lightdm sddm xdm greetd unity i3lock slock vlock xlock xtrlock physlock \
    swaylock gtklock waylock hyprlock light-locker";

/// Parts of the names of other screen lockers and display managers.
const DESKTOP: &str =
    "screensaver screenlock screen-lock securelock gdm- kde- lightdm- sddm- common-";

impl TryFrom<ServiceName> for Delegable {
    type Error = String;

    fn try_from(service: ServiceName) -> Result<Self, String> {
        let name = service.as_str().to_lowercase();
        let is_reserved = RESERVED.split(' ').any(|it| it == name)
            || DESKTOP.split(' ').any(|it| name.contains(it));
        match is_reserved || name.parse().is_ok_and(|it: ServiceName| it.switches_account()) {
            true => Err(format!(
                "only root may act for {service}, and never with a ticket; remove this section"
            )),
            false => Ok(Self(service)),
        }
    }
}

impl Settings {
    pub(crate) fn load(dirs: &Dirs) -> io::Result<Self> {
        settings::load(&dirs.agent_settings())
    }

    pub(crate) fn delegate(&self, service: &ServiceName) -> Option<&Delegate> {
        self.services.get(&Delegable(service.clone()))?.account.as_ref()
    }

    pub(crate) fn services(&self) -> impl Iterator<Item = &ServiceName> {
        self.services.keys().map(|service| &service.0)
    }

    /// Whether a ticket may be typed in place of a password.
    pub(crate) fn takes_tickets(&self, service: &ServiceName) -> bool {
        self.services.contains_key(&Delegable(service.clone()))
    }
}

/// The services that take a ticket in place of a password.
pub fn listed_services(dirs: &Dirs) -> io::Result<Vec<ServiceName>> {
    Ok(Settings::load(dirs)?.services().cloned().collect())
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
        for service in [
            "ssh",
            "sshd",
            "sudo",
            "su",
            "su-l",
            "login",
            "passwd",
            "polkit-1",
            "SUDO",
            "swaylock",
            "xscreensaver",
            "gdm-password",
        ] {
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
