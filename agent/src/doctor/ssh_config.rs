//! Finds the line of a person's ssh settings that keeps a ticket from being offered.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use avouch_protocol::{AccountName, Dirs, ssh::CERTIFICATE_TYPE, wire::Prospect};
use avouch_wiring::{Effective, Invocation, Needed, Runner};
use nix::unistd::{User, getuid};

pub(super) fn runner() -> Option<Runner> {
    let User { name, uid, dir: home, .. } = User::from_uid(getuid()).ok()??;
    Some(Runner {
        name,
        uid: uid.as_raw(),
        home,
        root: "/".into(),
        cwd: std::env::current_dir().unwrap_or_default(),
    })
}

fn asks_us(dirs: &Dirs, settings: &Effective) -> bool {
    let links = runner().into_iter().flat_map(|it| [it.name, "%u".into()]);
    let mut ours =
        links.map(|name| avouch_wiring::link_of(dirs, &name)).chain([dirs.ssh_agent_socket()]);
    ours.any(|path| settings.get("identityagent").map(Path::new) == Some(&path))
}

pub(super) fn is_mendable(dirs: &Dirs, settings: &Effective, invocation: &Invocation<'_>) -> bool {
    let is_in_the_way = !asks_us(dirs, settings) || settings.get("identitiesonly") == Some("yes");
    is_in_the_way && invocation.named_key().is_none() && !avouch_wiring::own_agent_is_foreign(dirs)
}

/// Gives the file that it changed.
pub(super) fn mend(dirs: &Dirs, invocation: &Invocation<'_>) -> Result<PathBuf> {
    let usual = || runner().map(|it| it.home.join(".ssh/config"));
    let file = invocation
        .own_file
        .clone()
        .map(PathBuf::from)
        .or_else(usual)
        .context("there is no home folder")?;
    ensure!(
        invocation.own_file.is_none() || file.is_file(),
        "-F names no file that could be changed; leave it out"
    );
    avouch_wiring::mend(dirs, file)
}

/// `destination` is what the person typed.
pub(super) fn check(
    dirs: &Dirs,
    (settings, invocation): (&Effective, &Invocation<'_>),
    prospect: &Prospect,
    destination: &str,
) -> Result<String> {
    let cite = |keyword: &str| invocation.get(keyword).map_or(keyword.into(), ToString::to_string);
    let mend = format!("run this again as `avouch doctor --mend {destination}`");
    if let Some(key) = invocation.named_key() {
        bail!(
            "{key} names a key for this host, so ssh uses that key, with whatever limits it has there, and \
             no ticket. For a ticket, leave it out, or move it under `Host *`"
        );
    }
    ensure!(
        !avouch_wiring::own_agent_is_foreign(dirs),
        "SSH_AUTH_SOCK is another account's agent; unset it"
    );
    match (invocation.get("IdentityAgent"), &invocation.own_file) {
        _ if asks_us(dirs, settings) => {}
        (Some(line), _) => bail!("{line} keeps ssh from asking Avouch; take it out, or {mend}"),
        (None, Some(file)) => bail!(
            "with -F, ssh reads only {file}; end that with `Match all` and `Include /etc/ssh/ssh_config`"
        ),
        (None, None) => bail!(
            "ssh is not wired to Avouch for this account; an operator can run `avouch doctor` here"
        ),
    }
    ensure!(
        settings.get("identitiesonly") != Some("yes"),
        "{} keeps ssh from offering a ticket; take it out, or {mend}",
        cite("IdentitiesOnly")
    );
    ensure!(
        settings.get("pubkeyauthentication") != Some("false"),
        "{} turns tickets off with keys; take it out",
        cite("PubkeyAuthentication")
    );
    let methods = settings.get("preferredauthentications").unwrap_or("publickey");
    let first = methods
        .split(',')
        .find(|it| ["publickey", "password", "keyboard-interactive"].contains(it));
    ensure!(
        first == Some("publickey"),
        "{} puts a ticket last, or leaves it out; start it with publickey",
        cite("PreferredAuthentications")
    );
    if let Some((keyword, _)) = Needed::TICKET.missing_from(settings) {
        bail!("{} leaves tickets out; add {CERTIFICATE_TYPE} to it", cite(keyword));
    }

    let user = settings.get("user").unwrap_or_default();
    let from = invocation.get("User").map(|line| format!(", from {line}")).unwrap_or_default();
    let is_allowed = prospect.accounts.iter().any(|account| account.as_str() == user);
    ensure!(
        is_allowed,
        "ssh asks for the account {user}{from}; name {} instead, with ssh -l or User",
        list(&prospect.accounts)
    );
    Ok(format!("ssh asks Avouch, and for the account {user}"))
}

pub(super) fn list(accounts: &[AccountName]) -> String {
    accounts.iter().map(AccountName::as_str).collect::<Vec<_>>().join(" or ")
}
