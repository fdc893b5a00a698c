//! sshd's `AuthorizedPrincipalsCommand`: which principal may enter this account?
//!
//! sshd has checked by now that a trusted authority signed the certificate, but it has only one
//! list of those, which holds the site's and ours. Printing nothing declines the certificate, and
//! ssh goes on to its next key.

use std::{
    ffi::{CString, OsStr, OsString},
    io::{self, Write},
    os::unix::{ffi::OsStrExt, process::CommandExt},
    path::Path,
    process::Command,
};

use anyhow::{Context, Result, bail, ensure};
use avouch_protocol::{
    Dirs, PublicKey,
    local::{self, Reply, Request, User},
    ssh,
};
use nix::unistd;

use super::{pam, program, site::Site};

/// The certificate's type and text, its authority's key, and the account's UID and name. The name
/// is last, where it cannot be taken for an option.
pub(super) const TOKENS: &str = "%t %k %K %U %u";

/// `arguments` are [`TOKENS`], then `USER -- COMMAND…` if the site has a command of its own.
pub fn principals(dirs: &Dirs, arguments: &[OsString]) -> Result<()> {
    let [key_type, key, authority, uid, name, chained @ ..] = arguments else {
        bail!("only sshd runs this command; `avouch agent install` sets that up");
    };
    if let Some(ticket) = ssh::ticket_key(&key_type.to_string_lossy(), &key.to_string_lossy()) {
        let user = User { name: text(name)?.parse()?, uid: text(uid)?.parse()? };
        return answer_for_ticket(dirs, user, ticket);
    }
    // Read anew, so that an authority which the site has dropped stops before our copy is updated.
    let site = Site::read()?;
    if !lists(&site.authorities(), text(authority)?) {
        return Ok(());
    }
    match chained {
        [] if site.matches_by_name() && is_one_word(name.as_bytes()) => print(name.as_bytes()),
        [] => Ok(()),
        [user, dashes, program, rest @ ..] if dashes == "--" => {
            become_site_command(text(user)?, Path::new(program), rest)
        }
        _ => bail!("expected USER -- COMMAND after the account's name"),
    }
}

fn answer_for_ticket(dirs: &Dirs, user: User, key: PublicKey) -> Result<()> {
    // sshd's and PAM's settings can change after `install`, and a ticket must never get in unspent.
    ensure!(Site::read()?.opens_pam_session(), "sshd needs `UsePAM yes`, and no PAMServiceName");
    pam::check_sshd_redeems()?;
    match local::ask(&dirs.agent_socket(), &Request::Check { user, key }, local::DEADLINE) {
        Ok(Reply::Principal { principal }) => print(principal.as_bytes()),
        Ok(_) | Err(_) => Ok(()),
    }
}

/// Whether a file of public keys holds the one with this base64 text.
fn lists(keys: &str, base64: &str) -> bool {
    let mut lines = keys.lines().filter(|line| !line.trim_start().starts_with('#'));
    lines.any(|line| line.split_ascii_whitespace().nth(1) == Some(base64))
}

/// sshd reads what comes before a space as options, and what follows `#` as a comment.
fn is_one_word(name: &[u8]) -> bool {
    !name.iter().any(|byte| byte.is_ascii_whitespace() || *byte == b'#')
}

/// Runs the site's command as sshd would have: from a safe path, and with only its user's rights.
fn become_site_command(user: &str, program: &Path, arguments: &[OsString]) -> Result<()> {
    program::check_root_owns(program)?;
    let user =
        unistd::User::from_name(user)?.context("AuthorizedPrincipalsCommandUser is unknown")?;
    unistd::initgroups(&CString::new(user.name.as_str())?, user.gid)?;
    unistd::setresgid(user.gid, user.gid, user.gid)?;
    unistd::setresuid(user.uid, user.uid, user.uid)?;
    let mut command = Command::new(program);
    command.args(arguments).env("USER", &user.name).env("LOGNAME", &user.name);
    Err(command.env("HOME", &user.dir).exec().into())
}

fn print(principal: &[u8]) -> Result<()> {
    Ok(io::stdout().write_all(&[principal, b"\n"].concat())?)
}

fn text(argument: &OsStr) -> Result<&str> {
    argument.to_str().context("an argument is not UTF-8")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_authority_that_is_commented_out_or_only_mentioned_is_not_listed() {
        assert!(lists("\n  ssh-ed25519\tAAAA site\r\n", "AAAA"));
        for keys in ["#ssh-ed25519 AAAA", " # AAAA", "ssh-rsa BBBB AAAA", "ssh-rsa AAAAB", ""] {
            assert!(!lists(keys, "AAAA"), "{keys}");
        }
    }

    #[test]
    fn a_name_that_sshd_would_read_as_another_is_not_printed() {
        assert!(is_one_word(br"CORP\bob"));
        assert!(![&b"ann root"[..], b"root#2", b"a\tb", b"a\nroot"].into_iter().any(is_one_word));
    }
}
