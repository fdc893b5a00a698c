//! What is known of other people's modules.

use super::{
    control::{Action, Code},
    file::Line,
};

/// These check an account's own password. RADIUS and TACACS+ are not among them: a server of theirs
/// often checks a second factor.
const CHECKING: &str =
    "unix extrausers unix2 sss krb5 ldap winbind userdb pwdfile mysql pgsql systemd_home";

/// These ask for no secret: they look at who is asking, or set something up.
const SILENT: &str = "permit deny rootok wheel succeed_if listfile localuser usertype shells securetty \
    nologin access time timestamp env echo warn debug exec faillock faildelay tally tally2 group cap \
    issue rhosts selinux_permit sepermit fprintd ssh_agent_auth rssh sss_gss";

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

/// Whether the line checks the password for which an Avouch password stands in. A module that we do
/// not know never does.
pub(super) fn checks_password(line: &Line) -> bool {
    is_among(CHECKING, line) && !line.has("require_cert_auth")
}

/// Whether the site demands nothing of a person by this line, apart from their password.
pub(super) fn demands_nothing(line: &Line) -> bool {
    // Another proof that would do in the password's place, such as a fingerprint.
    let is_alternative = !asks_nothing(line)
        && Code::all()
            .all(|code| code == Code::SUCCESS || !matches!(line.control.on(code), Action::Jump(_)));
    let can_steer =
        line.control.jumps().next().is_some() && !is_among(CHOOSING, line) && !is_alternative;
    line.is_ours || !can_steer && (is_among(SERVING, line) || !line.control.can_refuse())
}
