//! The commands that sshd runs for each key that it is offered. Printing nothing declines the key,
//! and ssh goes on to its next.

use std::{
    fs,
    io::{self, BufRead, BufReader, Read, Write},
    os::unix::process::parent_id,
    process::Command,
};

use anyhow::{Context, Result, ensure};
use avouch_protocol::{
    Dirs, PublicKey,
    local::{self, Reply, Request, User},
    ssh,
};

use super::{
    listener::{self, Listener},
    site::Site,
};
use crate::{pam, paths, record::Facts};

/// sshd's `AuthorizedKeysCommand`. `arguments` are a key's type and text, a UID and its name.
pub fn keys(dirs: &Dirs, arguments: [&str; 4]) -> Result<()> {
    let Some(principal) = principal_for(dirs, arguments)? else { return Ok(()) };
    let authorities = fs::read_to_string(paths::user_authorities(dirs))?;
    let keys = authorities.lines().filter(|line| !line.starts_with('#'));
    print(&keys.map(|key| format!("{}{key}\n", options(&principal))).collect::<String>())
}

/// sshd's `AuthorizedPrincipalsCommand`, with the same arguments.
pub fn principal(dirs: &Dirs, arguments: [&str; 4]) -> Result<()> {
    principal_for(dirs, arguments)?.map_or(Ok(()), |principal| print(&format!("{principal}\n")))
}

/// What goes before an authority's key, in a file of authorized keys.
fn options(principal: &str) -> String {
    format!("cert-authority,principals=\"{principal}\" ")
}

fn principal_for(dirs: &Dirs, [key_type, key, uid, name]: [&str; 4]) -> Result<Option<String>> {
    let user = || anyhow::Ok(User { name: name.parse()?, uid: uid.parse()? });
    match (ssh::ticket_key(key_type, key), ssh::emergency_serial(key_type, key)) {
        // No gateway of ours gives any, and one that lies must not choose the login's command.
        _ if ssh::has_critical_options(key_type, key) => Ok(None),
        (Some(key), _) => check_ticket(dirs, user()?, key),
        (_, Some(certificate)) => check_emergency(dirs, user()?, certificate),
        _ => Ok(None),
    }
}

/// With no agent to ask, the host reaches no gateway.
fn check_emergency(dirs: &Dirs, user: User, certificate: u64) -> Result<Option<String>> {
    check_session_is_ours()?;
    // The fleet's own authorities could sign one too, and with no agent nothing else would notice.
    let known = Facts::load(dirs)?.map(|it| it.emergency_keys).unwrap_or_default();
    if !known.iter().any(|it| it.id == certificate && it.account == user.name) {
        return Ok(None);
    }
    let (principal, request) =
        (ssh::emergency_principal(&user.name), Request::CheckEmergency { user, certificate });
    let reply = local::ask(&dirs.agent_socket(), &request, local::LOGIN_DEADLINE);
    Ok(matches!(reply, Ok(Reply::Done) | Err(_)).then_some(principal))
}

/// Settings can change after `install`, and no one must get in without our module's word.
fn check_session_is_ours() -> Result<Site> {
    let site = Site::read()?;
    ensure!(site.opens_pam_session(), "sshd needs `UsePAM yes`, and no PAMServiceName");
    check_caller()?;
    pam::check_sshd_stack().map(|()| site)
}

/// The principal that the ticket must have, if it would redeem.
pub(crate) fn check_ticket(dirs: &Dirs, user: User, key: PublicKey) -> Result<Option<String>> {
    let site = check_session_is_ours()?;
    if key == ssh::trial_key() {
        return Ok(Some(ssh::TRIAL_PRINCIPAL.into()));
    }
    ensure!(user.uid != 0 || site.takes_root(), "PermitRootLogin lets no ticket in");
    Ok(
        match local::ask(&dirs.agent_socket(), &Request::Check { user, key }, local::LOGIN_DEADLINE)
        {
            Ok(Reply::Principal { principal }) => Some(principal),
            Ok(_) | Err(_) => None,
        },
    )
}

/// A second sshd may include our lines too, and goes on deciding as it did without them.
fn check_caller() -> Result<()> {
    let sshd = i32::try_from(parent_id())?;
    let name = fs::read_to_string(format!("/proc/{sshd}/comm"))?;
    let listener = listener::parent_of(sshd).and_then(Listener::of);
    let is_main = ["sshd\n", "sshd-session\n"].contains(&&*name)
        && listener.is_none_or(|it| it.start.is_main());
    ensure!(is_main, "only the system's own sshd takes tickets");
    let is_loaded = match fs::File::open(format!("/proc/{sshd}/maps")).and_then(names_module) {
        // As in a container, root may not look at sshd. Then we see whether the module loads at all.
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
            let mut cat = Command::new("/bin/cat");
            cat.arg("/proc/self/maps")
                .env("LD_PRELOAD", crate::library::PAM.path()?)
                .env("LD_BIND_NOW", "1");
            names_module(&cat.output()?.stdout[..])?
        }
        is_loaded => is_loaded.context("looking at sshd")?,
    };
    ensure!(is_loaded, "this sshd has not loaded pam_avouch.so");
    Ok(())
}

/// It reads no further than it must, since the kernel takes long over each page of this list.
fn names_module(maps: impl Read) -> io::Result<bool> {
    for line in BufReader::new(maps).split(b'\n') {
        if String::from_utf8_lossy(&line?).contains("/pam_avouch.so") {
            return Ok(true);
        }
    }
    Ok(false)
}

fn print(text: &str) -> Result<()> {
    Ok(io::stdout().write_all(text.as_bytes())?)
}
