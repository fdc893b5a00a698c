//! Wires sshd, and has it read its settings again.

use std::{
    fs,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    process::Command,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use avouch_protocol::{
    files::{self, Access},
    ssh::CERTIFICATE_TYPE,
};
use nix::{
    sys::signal::{self, Signal},
    unistd::Pid,
};

use super::{
    changes::Changes,
    install::HEADER,
    principals,
    program::{self, Effective, Version},
    site::{SSHD_CONFIG, Site},
    state::State,
};

/// It sorts first, so that no `Match` block of a later file comes before ours.
pub(super) const DROP_IN: &str = "/etc/ssh/sshd_config.d/00-avouch.conf";

/// In a `Match` block these would override ours, or change what the site's certificates may do,
/// for connections that we cannot foresee.
const NOT_IN_MATCH: [&str; 5] = [
    "TrustedUserCAKeys",
    "AuthorizedPrincipalsFile",
    "AuthorizedPrincipalsCommand",
    "AuthorizedPrincipalsCommandUser",
    "PAMServiceName",
];

/// Older ones start afresh for each connection, and read the host certificate then.
const FIRST_TO_KEEP_KEYS: Version = Version(9, 8);

const RELOAD_DEADLINE: Duration = Duration::from_secs(10);

pub(super) struct Sshd(PathBuf);

/// Sees to it that sshd presents a renewed host certificate.
pub(super) fn take_up_certificate() -> Result<()> {
    match Sshd::find() {
        Some(sshd) if Version::of(&sshd.0)? >= FIRST_TO_KEEP_KEYS => sshd.reload().map(drop),
        _ => Ok(()),
    }
}

impl Sshd {
    pub(super) fn find() -> Option<Self> {
        program::find("sshd").map(Self)
    }

    /// Refuses an sshd that we cannot wire safely. Gives warnings about one that we can.
    pub(super) fn check(&self, site: &Site) -> Result<Vec<String>> {
        Version::check(&self.0)?;
        let settings = self.effective()?;
        ensure!(
            settings.get("UsePAM") == Some("yes"),
            "sshd has `UsePAM no`, and tickets are redeemed through PAM; set `UsePAM yes` in \
             {SSHD_CONFIG}"
        );
        ensure!(
            settings.get("PAMServiceName").is_none_or(|name| name == "sshd"),
            "sshd has a PAMServiceName of its own; Avouch knows it only as `sshd`"
        );
        settings.check_accepts_our_authorities(SSHD_CONFIG)?;
        check_site(site)?;
        check_site_certificates(site)
    }

    /// `avouch` is the start of a command line that runs this program.
    pub(super) fn wire(
        &self,
        site: &Site,
        state: &State,
        avouch: &str,
        changes: &mut Changes,
    ) -> Result<()> {
        let ours = [
            ("HostCertificate", state.host_certificate().display().to_string()),
            ("TrustedUserCAKeys", state.user_authorities().display().to_string()),
            ("AuthorizedPrincipalsCommand", principals_command(site, avouch)?),
            ("AuthorizedPrincipalsCommandUser", "root".to_owned()),
        ];
        let [certificate, rest @ ..] =
            ours.each_ref().map(|(key, value)| format!("{key} {value}\n"));
        // Coming first is not enough: OpenSSH 9.2 keeps the last AuthorizedPrincipalsCommand that it
        // reads. A `Match` block overrides the site's lines wherever they are, and ends with its file.
        let text = format!("{HEADER}{certificate}Match all\n{}", rest.concat());
        changes.write(Path::new(DROP_IN), text)?;

        let settings = self.effective()?;
        for (keyword, value) in &ours {
            ensure!(
                settings.all(keyword).any(|effective| effective == value),
                "`sshd -T` does not show the {keyword} of {DROP_IN}; find what overrides it"
            );
        }
        Ok(())
    }

    pub(super) fn trusts_us(&self, state: &State) -> Result<bool> {
        let settings = self.effective()?;
        Ok(settings
            .get("TrustedUserCAKeys")
            .is_some_and(|file| Path::new(file) == state.user_authorities())
            && settings
                .get("AuthorizedPrincipalsCommand")
                .is_some_and(|it| it.contains(" agent principals ")))
    }

    /// Returns once sshd listens again, or with `false` if none runs. Logins under way go on.
    pub(super) fn reload(&self) -> Result<bool> {
        // This also shows that the settings parse: if they did not, SIGHUP would be sshd's end.
        let settings = self.effective()?;
        let pid_file = Path::new(settings.get("PidFile").unwrap_or("none"));
        let Some(old) = Listener::read(pid_file) else { return Ok(false) };
        signal::kill(old.pid, Signal::SIGHUP).context("signalling sshd")?;

        let start = Instant::now();
        while Listener::read(pid_file).is_none_or(|now| now == old) {
            ensure!(start.elapsed() < RELOAD_DEADLINE, "sshd did not come back from SIGHUP");
            thread::sleep(Duration::from_millis(10));
        }
        Ok(true)
    }

    fn effective(&self) -> Result<Effective> {
        // Debian's sshd checks nothing without this folder, which exists only while it runs.
        files::ensure_folder(Path::new("/run/sshd"), Access::Public)?;
        Effective::from(Command::new(&self.0).arg("-T"))
    }
}

/// One run of sshd's listener. It writes its PID file anew each time that its sockets listen.
#[derive(PartialEq)]
struct Listener {
    pid: Pid,
    written: (i64, i64),
}

impl Listener {
    fn read(pid_file: &Path) -> Option<Self> {
        let metadata = fs::metadata(pid_file).ok().filter(|_| pid_file.is_absolute())?;
        let pid = fs::read_to_string(pid_file).ok()?.trim().parse().ok()?;
        // The file may have outlived sshd, and its PID gone to something else.
        let is_sshd = fs::read(format!("/proc/{pid}/comm")).ok()? == b"sshd\n";
        let written = (metadata.mtime(), metadata.mtime_nsec());
        is_sshd.then_some(Self { pid: Pid::from_raw(pid), written })
    }
}

fn check_site(site: &Site) -> Result<()> {
    ensure!(
        site.includes_drop_in,
        "sshd would not read {DROP_IN}; make `Include /etc/ssh/sshd_config.d/*.conf` the first \
         line of {SSHD_CONFIG}"
    );
    if let Some(setting) = NOT_IN_MATCH.iter().flat_map(|key| site.all(key)).find(|s| s.in_match) {
        bail!(
            "{} sets {} in a Match block, where Avouch cannot keep its meaning; set it for all \
             connections instead",
            setting.file.display(),
            setting.keyword
        );
    }
    ensure!(
        site.all("AuthorizedPrincipalsCommand").count() <= 1,
        "AuthorizedPrincipalsCommand is set more than once, and versions of sshd differ on which \
         counts; keep one"
    );
    ensure!(
        site.host_key().is_some(),
        "sshd has no Ed25519 host key; make one with `ssh-keygen -A`, and name it if HostKey is set"
    );
    Ok(())
}

/// sshd holds one certificate for each key, and ssh asks for the Ed25519 one first.
fn check_site_certificates(site: &Site) -> Result<Vec<String>> {
    let check = |path: String| {
        let text = fs::read_to_string(&path).unwrap_or_default();
        ensure!(
            !text.contains(CERTIFICATE_TYPE),
            "sshd can present one Ed25519 host certificate, and {path} is one already; forwarded \
             logins need the fleet's in its place"
        );
        Ok(format!(
            "Warning: clients now get the fleet's host certificate before {path}. Those that trust \
             only its authority must put its type first in HostKeyAlgorithms."
        ))
    };
    site.all("HostCertificate").map(|setting| check(setting.value())).collect()
}

/// The site's own command follows ours as it was written, so sshd splits and expands it as before.
fn principals_command(site: &Site, avouch: &str) -> Result<String> {
    let ours = format!("{avouch} agent principals {}", principals::TOKENS);
    let Some(command) = site.get("AuthorizedPrincipalsCommand") else { return Ok(ours) };
    let user = site.get("AuthorizedPrincipalsCommandUser").map(|user| user.value());
    let user = user.filter(|user| !user.contains([' ', '\t', '"', '\'', '\\']));
    // sshd expands tokens in every word but the first, which this one would no longer be.
    let user = user.filter(|_| !command.value().contains('%')).with_context(|| {
        format!(
            "cannot chain the AuthorizedPrincipalsCommand of {}: it needs a path without % and a \
             user whose name needs no quotes",
            command.file.display()
        )
    })?;
    Ok(format!("{ours} {user} -- {}", command.text))
}
