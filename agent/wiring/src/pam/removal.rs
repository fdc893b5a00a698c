//! Takes our lines out, those of earlier releases too.
//!
//! Those stood among the site's jumps, which then counted them, and on Debian came from profiles of
//! `pam-auth-update`.

use std::{
    collections::{BTreeMap, HashMap},
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result, bail};
use avouch_protocol::Bytes;

use super::{
    control::Action,
    file::{Entry, Phase},
    folders::{self, FOLDERS},
    stack::{Config, Place},
};
use crate::{library, plan::Plan, program};

const PROFILES: [&str; 4] = ["avouch", "avouch-failed", "avouch-passed", "avouch-passwords"];
const PROFILE_FOLDER: &str = "/usr/share/pam-configs";

/// `pam-auth-update`'s notes on what it last wrote.
const TOOL_RECORDS: &str = "/var/lib/pam";

/// debconf's settings, for a database that is thrown away.
const DEBCONF: &str = "Config: config\nTemplates: templates\n\nName: config\nDriver: File\n\
    Filename: ROOT/config.dat\n\nName: templates\nDriver: File\nFilename: ROOT/templates.dat\n";

/// Files, as an earlier release found them or left them.
pub(super) type Snapshot = BTreeMap<PathBuf, Bytes>;

pub(super) fn remove_lines(before: &Snapshot, after: &Snapshot, plan: &mut Plan) -> Result<()> {
    let is_untouched = |(path, bytes): (&PathBuf, &Bytes)| {
        plan.read(path).is_ok_and(|now| now.as_deref() == Some(&**bytes))
    };
    if after.iter().all(is_untouched) {
        for path in after.keys() {
            plan.set(path, before.get(path).map(|bytes| bytes.to_vec()));
        }
    }
    let record = plan.read(&Path::new(TOOL_RECORDS).join("auth"))?.unwrap_or_default();
    if String::from_utf8_lossy(&record).contains("Module: avouch") {
        // If the tool cannot do it, the lines still go below.
        let _ = remove_profiles(plan);
    }
    // A package's profiles are its own to remove.
    if !library::is_packaged() {
        for name in PROFILES {
            plan.remove(&Path::new(PROFILE_FOLDER).join(name));
        }
    }
    let config = folders::load(plan)?;
    let asks_for_others = |place: &Place| {
        let entry = &config.files[&place.file][place.entry];
        entry.is_in(Phase::Password) && config.is_managed(place)
    };
    if let Some(place) = config.ours().find(asks_for_others) {
        bail!(
            "{} asks for the password that later lines use; first run `pam-auth-update --force --package --remove {}`",
            config.cite(&place),
            PROFILES.join(" ")
        );
    }
    folders::save(&config.without_ours(), plan)?;
    folders::drop_unedited_copies(plan)
}

/// Runs the tool on a copy of its files, so that nothing changes before the whole plan is carried out.
fn remove_profiles(plan: &mut Plan) -> Result<()> {
    let tool = program::find("pam-auth-update").context("pam-auth-update is missing")?;
    // Debian 11's would take the option for a profile's name, and work on the real files.
    if !fs::read_to_string(&tool)?.contains("'--root'") {
        bail!("pam-auth-update cannot be run on a copy");
    }
    let root = tempfile::tempdir()?;
    let staged = |path: &Path| root.path().join(path.strip_prefix("/").unwrap_or(path));
    let mut files = Vec::new();
    for folder in [FOLDERS[0], TOOL_RECORDS, PROFILE_FOLDER].map(Path::new) {
        fs::create_dir_all(staged(folder))?;
        files.extend(plan.list(folder));
    }
    for path in &files {
        fs::write(staged(path), plan.read(path)?.unwrap_or_default())?;
    }
    let debconf = root.path().join("debconf.conf");
    fs::write(&debconf, DEBCONF.replace("ROOT", program::plain(root.path())?))?;

    let mut command = Command::new(tool);
    command.env_clear().env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin");
    command.env("DEBIAN_FRONTEND", "noninteractive").env("DEBCONF_SYSTEMRC", debconf);
    command.arg("--root").arg(root.path()).args(["--package", "--remove"]).args(PROFILES);
    program::run(&mut command)?;
    for path in &files {
        plan.write(path, fs::read(staged(path))?);
    }
    Ok(())
}

impl Config {
    /// The files with no line of ours, and with every jump landing where it does now. A generator's
    /// files stay as they are.
    pub(super) fn without_ours(&self) -> Self {
        let mut config = self.clone();
        loop {
            let Some(place) = config.ours().find(|place| !place.is_generated()) else { break };
            for phase in Phase::ALL {
                config.shorten_jumps_over(phase, &place);
            }
            config.files.entry(place.file).or_default().remove(place.entry);
        }
        config.files.values_mut().flatten().for_each(Entry::restore_marked_control);
        config
    }

    fn shorten_jumps_over(&mut self, phase: Phase, place: &Place) {
        let mut changed = HashMap::new();
        for stack in self.services().iter().map(|service| self.stack(service, phase)) {
            let Some(at) = stack.0.iter().position(|step| step.place == *place) else { continue };
            for (from, step) in stack.0.iter().enumerate().take(at) {
                let Some(line) = step.line().filter(|_| step.level == stack.0[at].level) else {
                    continue;
                };
                let control = line.control.map(|action| match action {
                    Action::Jump(lines) if stack.jumps_over(from, lines.into(), at) => {
                        Action::jump(usize::from(lines) - 1)
                    }
                    _ => action,
                });
                if control != line.control {
                    changed.insert(step.place.clone(), control);
                }
            }
        }
        for (place, control) in changed {
            self.files.entry(place.file).or_default()[place.entry].set_control(&control);
        }
    }
}
