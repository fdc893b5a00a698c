//! What is known of other people's modules.

use super::{
    control::{Action, Code},
    file::Line,
};

const CHECKING: &str = "unix extrausers unix2 sss krb5 ldap winbind radius_auth radius tacplus userdb \
    pwdfile mysql pgsql systemd_home";

/// These ask for no secret: they look at who is asking, or set something up.
const SILENT: &str = "permit deny rootok wheel succeed_if listfile localuser usertype shells securetty \
    nologin access time timestamp env echo warn debug exec faillock faildelay tally tally2 group cap \
    issue rhosts selinux_permit sepermit fprintd ssh_agent_auth rssh sss_gss";

/// These check a second factor, or unlock something with the password.
const BESIDE_PASSWORDS: &str = "ftp u2f yubico pkcs11 p11 poldi oath google_authenticator duo otpw \
    gnome_keyring kwallet5 ecryptfs fscrypt mount";

/// These serve the site's own password check, or turn no one away.
const SERVING: &str = "env faildelay faillock permit cap group";

/// These choose between the modules that check passwords.
const CHOOSING: &str = "localuser usertype";

fn is_among(names: &str, line: &Line) -> bool {
    let name = line.module.strip_prefix("pam_").and_then(|name| name.strip_suffix(".so"));
    names.split(' ').any(|each| Some(each) == name)
}

pub(super) fn asks_nothing(line: &Line) -> bool {
    is_among(SILENT, line) && !line.has("expose_authtok")
}

/// A module that we do not know is taken to check passwords if its success lets someone past others.
pub(super) fn checks_password(line: &Line) -> bool {
    let lets_in = matches!(line.control.on(Code::SUCCESS), Action::Done | Action::Jump(_));
    let is_unknown = !line.is_ours && !asks_nothing(line) && !is_among(BESIDE_PASSWORDS, line);
    is_among(CHECKING, line)
        || (is_unknown && lets_in)
        || (line.has("expose_authtok") && line.control.can_refuse())
}

/// Whether the site demands nothing of a person by this line, apart from their password.
pub(super) fn demands_nothing(line: &Line) -> bool {
    let can_steer = line.control.jumps().next().is_some() && !is_among(CHOOSING, line);
    line.is_ours || !can_steer && (is_among(SERVING, line) || !line.control.can_refuse())
}
