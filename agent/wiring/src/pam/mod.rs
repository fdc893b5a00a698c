//! Wires PAM, and proves each change on a model of libpam before it is made.
//!
//! `file`, `control` and `stack` read the files, and `flow` runs them as libpam does. `sameness` and
//! `duties` follow every way through a stack, and `proof` asks them about every service. The lines
//! come from `pam-auth-update` where that gets them right (`tool`), and else from `placement`.

mod control;
mod duties;
mod edit;
mod file;
mod flow;
mod generated;
mod library;
mod modules;
mod placement;
mod proof;
mod sameness;
mod stack;
#[cfg(test)]
mod tests;
mod tool;

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use avouch_protocol::{Bytes, Digest, Dirs, frame};
use serde::{Deserialize, Serialize};

use self::{
    file::{MODULE, Phase},
    generated::Generator,
    placement::Wanted,
    sameness::Change,
    stack::Config,
};
pub(crate) use self::{library::path as module_path, stack::FOLDERS};
use crate::{plan::Plan, program};

/// What `uninstall` needs in order to leave PAM as `install` found it.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Record {
    /// The module, if we put it there.
    copied: Option<PathBuf>,
    /// `pam-auth-update` tidies what it rewrites, so running it again would not bring these back.
    before: Snapshot,
    after: Snapshot,
}

type Snapshot = BTreeMap<PathBuf, Bytes>;

/// `is_current` unless the record is of an earlier format, whose lines are then placed anew.
pub(crate) fn wire(
    dirs: &Dirs,
    record: &mut Record,
    is_current: bool,
    plan: &mut Plan,
) -> Result<()> {
    library::place(&mut record.copied, plan)?;
    let base = dirs.base().map(program::plain).transpose()?;
    let wanted = Wanted {
        suffix: base.map(|base| format!(" dir={base}")).unwrap_or_default(),
        passwords: plan.read(&dirs.takes_passwords())?.is_some(),
    };
    let wired = load(plan)?;
    // Earlier releases had lines that reported each result.
    let is_outdated =
        wired.first_line(|line| matches!(line.step(), Some("passed" | "failed"))).is_some();
    if is_current && !is_outdated && check_wired(&wired, wanted.passwords).is_ok() {
        return Ok(());
    }
    remove_lines(record, plan)?;
    let (site, mut with_tool) = (load(plan)?.without_ours(), plan.clone());
    let by_tool = tool::enable(&mut with_tool, &wanted.suffix).is_ok()
        && load(&with_tool)?.first_of_ours().is_some()
        && complete(&site, &wanted, &mut with_tool).is_ok();
    let before = snapshot(plan)?;
    match by_tool {
        true => *plan = with_tool,
        false => complete(&site, &wanted, plan).context("cannot wire PAM safely")?,
    }
    record.after = snapshot(plan)?;
    record.after.retain(|path, bytes| before.get(path) != Some(bytes));
    record.before =
        before.into_iter().filter(|(path, _)| record.after.contains_key(path)).collect();
    Ok(())
}

fn complete(site: &Config, wanted: &Wanted, plan: &mut Plan) -> Result<()> {
    let mut config = load(plan)?;
    wanted.complete(&mut config);
    proof::harmless(site, &config, Change::Adding)?;
    proof::effective(&config, wanted.passwords)?;
    let left = save(&config, plan)?;
    let files: Vec<_> = left.changed().map(|(path, _)| path.to_owned()).collect();
    if let Some(generator) = files.first().and_then(|it| Generator::of(it)) {
        let diffs = files.iter().map(|it| left.diff(it)).collect::<Result<Vec<_>, _>>()?;
        bail!(generator.advice(&files, &diffs.concat()));
    }
    Ok(())
}

/// Gives a note for each file that still has lines of ours.
pub(crate) fn unwire(record: &Record, plan: &mut Plan) -> Result<Vec<String>> {
    let left = remove_lines(record, plan)?;
    record.copied.iter().for_each(|module| plan.remove(module));
    let note = |(path, _): (&Path, bool)| {
        let (name, path) = (Generator::of(path)?.name(), path.display());
        Some(format!(
            "{path} is {name}'s, so take our lines out of it yourself. Without the module they do nothing."
        ))
    };
    Ok(left.changed().filter_map(note).collect())
}

/// By putting back the files of before; or, if they have changed since, by the tool or by hand.
fn remove_lines(record: &Record, plan: &mut Plan) -> Result<Plan> {
    let (now, wired) = (snapshot(plan)?, load(plan)?);
    let is_untouched = |path: &PathBuf| now.get(path) == record.after.get(path);
    let mut with_tool = plan.clone();
    let needs_tool = !record.after.keys().all(is_untouched) || record.after.is_empty();
    if needs_tool
        && wired.first_of_ours().is_some()
        && tool::remove(&mut with_tool).is_ok()
        && snapshot(&with_tool)? != now
        && proof::harmless(&load(&with_tool)?, &wired, Change::Removing).is_ok()
    {
        *plan = with_tool;
    } else {
        let untouched = record.before.iter().filter(|(path, _)| is_untouched(path));
        untouched.for_each(|(path, bytes)| plan.write(path, &**bytes));
        let copies = record.after.keys().filter(|path| !record.before.contains_key(*path));
        let hiding = copies.filter(|path| is_untouched(path) && hides_vendors(path));
        hiding.for_each(|path| plan.remove(path));
    }
    let rest = load(plan)?;
    let site = rest.without_ours();
    proof::harmless(&site, &rest, Change::Removing)
        .context("cannot take our lines out of PAM safely")?;
    // A package's profiles are its own to remove, and are off unless they are asked for.
    if !library::is_packaged() {
        tool::profile_paths().iter().for_each(|path| plan.remove(path));
    }
    save(&site, plan)
}

fn hides_vendors(path: &Path) -> bool {
    let name = path.strip_prefix(FOLDERS[0]);
    name.is_ok_and(|name| FOLDERS[1..].iter().any(|it| Path::new(it).join(name).exists()))
}

/// For `doctor`, and for the agent's own watch.
pub(crate) fn examine(dirs: &Dirs) -> Result<()> {
    library::check_loads()?;
    check_wired(&load(&Plan::default())?, dirs.takes_passwords().exists())
}

/// Changes with anything that [`examine`] depends on.
pub(crate) fn digest(dirs: &Dirs) -> Digest {
    let exist = (library::stamp(), dirs.takes_passwords().exists());
    Digest::of(&[&frame::encode(&(snapshot(&Plan::default()).ok(), exist))])
}

fn check_wired(config: &Config, passwords: bool) -> Result<()> {
    ensure!(config.first_of_ours().is_some(), "PAM is not wired");
    if let Some(place) = config.first_line(|line| line.is_ours && line.module != MODULE) {
        bail!(
            "{} is from an earlier release, and a jump that comes to land on it can let anyone in{}",
            config.cite(&place),
            Generator::of(&place.file)
                .map_or(String::new(), |generator| generator.advice_on_former_lines())
        );
    }
    proof::harmless(&config.without_ours(), config, Change::Adding)?;
    proof::effective(config, passwords)
}

/// A ticket must never get in unspent.
pub(crate) fn check_sshd_redeems() -> Result<()> {
    ensure!(library::path()?.exists(), "{MODULE} is missing, so no ticket can be redeemed");
    check_sshd_stack()
}

/// The same, for one who has seen that sshd has the module loaded.
pub(crate) fn check_sshd_stack() -> Result<()> {
    let stack = load_for("sshd")?.stack("sshd", Phase::Session);
    ensure!(
        stack.has_ours() && duties::obeys_refusal(&stack),
        "sshd could open a session without redeeming its ticket"
    );
    Ok(())
}

fn load(plan: &Plan) -> Result<Config> {
    let paths = FOLDERS.iter().flat_map(|folder| plan.list(Path::new(folder)));
    let files = paths.map(|path| Ok((path.clone(), read(&path, plan)?)));
    Ok(Config::new(files.collect::<Result<Vec<_>>>()?))
}

/// Bytes that are not UTF-8 can only be in comments and arguments, and each is kept as one letter.
fn read(path: &Path, plan: &Plan) -> Result<String> {
    Ok(plan.read(path)?.unwrap_or_default().into_iter().map(char::from).collect())
}

/// Only the files that one service can reach, since each login waits for this.
fn load_for(service: &str) -> Result<Config> {
    let (mut config, mut names) = (Config::default(), vec![service.to_owned(), "other".into()]);
    let is_in_folder = |path: &Path| FOLDERS.iter().any(|it| path.parent() == Some(Path::new(it)));
    while let Some(name) = names.pop() {
        let mut paths = FOLDERS.iter().map(|folder| Path::new(folder).join(&name));
        let found = paths.find(|it| is_in_folder(it) && it.is_file());
        if let Some(path) = found.filter(|it| !config.files.contains_key(it)) {
            let entries = file::parse(&read(&path, &Plan::default())?);
            names.extend(entries.iter().filter_map(file::Entry::included).map(String::from));
            config.files.insert(path, entries);
        }
    }
    Ok(config)
}

/// A vendor's file stays as it is, and gets a copy in `/etc` that takes its place. Gives the changes
/// that it leaves out, since they are to a generator's files.
fn save(config: &Config, plan: &mut Plan) -> Result<Plan> {
    let (old, mut left) = (load(plan)?, Plan::default());
    for (path, entries) in config.files.iter().filter(|(path, it)| old.files.get(*path) != Some(it))
    {
        let bytes: Vec<u8> = file::text_of(entries).chars().map(|letter| letter as u8).collect();
        let path = Path::new(FOLDERS[0]).join(path.file_name().unwrap_or_default());
        let into = if Generator::of(&path).is_some() { &mut left } else { &mut *plan };
        into.write(&path, bytes);
    }
    Ok(left)
}

fn snapshot(plan: &Plan) -> Result<Snapshot> {
    let paths = [FOLDERS[0], tool::RECORDS].into_iter().flat_map(|it| plan.list(Path::new(it)));
    paths.map(|path| Ok((path.clone(), plan.read(&path)?.unwrap_or_default().into()))).collect()
}
