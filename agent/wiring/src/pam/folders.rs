//! Reads and writes PAM's files. A vendor's file stays as it is, and gets a copy in `/etc` in its place.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use avouch_protocol::Digest;

pub(super) use super::stack::FOLDERS;
use super::{
    file::{self, Entry},
    generated::Generator,
    stack::Config,
};
use crate::plan::Plan;

/// Begins the last line of a copy. The digest of the vendor's text follows.
const COPY_MARK: &str = "# Avouch's copy of the vendor's file: ";

pub(super) fn load(plan: &Plan) -> Result<Config> {
    let paths = FOLDERS.iter().flat_map(|folder| plan.list(Path::new(folder)));
    let files = paths.map(|path| Ok((path.clone(), read(&path, plan)?)));
    Ok(Config::new(files.collect::<Result<Vec<_>>>()?))
}

/// Only the files that one service can reach, since each login waits for this.
pub(super) fn load_for(service: &str) -> Result<Config> {
    let mut config = Config::default();
    let mut names = vec![service.to_owned(), "other".into()];
    let is_in_folder =
        |path: &Path| FOLDERS.iter().any(|folder| path.parent() == Some(Path::new(folder)));
    while let Some(name) = names.pop() {
        let mut paths = FOLDERS.iter().map(|folder| Path::new(folder).join(&name));
        let found = paths.find(|path| is_in_folder(path) && path.is_file());
        if let Some(path) = found.filter(|path| !config.files.contains_key(path)) {
            let entries = file::parse(&read(&path, &Plan::default())?);
            names.extend(entries.iter().filter_map(Entry::included).map(String::from));
            config.files.insert(path, entries);
        }
    }
    Ok(config)
}

/// Bytes that are not UTF-8 can only be in comments and arguments, and each is kept as one letter.
fn read(path: &Path, plan: &Plan) -> Result<String> {
    Ok(plan.read(path)?.unwrap_or_default().into_iter().map(char::from).collect())
}

pub(super) fn save(config: &Config, plan: &mut Plan) -> Result<()> {
    let old = load(plan)?;
    for (path, entries) in &config.files {
        if old.files.get(path) == Some(entries) || Generator::of(path).is_some() {
            continue;
        }
        let mut entries = entries.clone();
        if !path.starts_with(FOLDERS[0]) {
            entries.push(Entry::new(&mark(&old.files[path])));
        }
        let bytes: Vec<u8> = file::text_of(&entries).chars().map(|letter| letter as u8).collect();
        plan.write(&Path::new(FOLDERS[0]).join(path.file_name().unwrap_or_default()), bytes);
    }
    Ok(())
}

fn mark(vendors: &[Entry]) -> String {
    format!("{COPY_MARK}{}\n", Digest::of(&[file::text_of(vendors).trim_end().as_bytes()]))
}

/// Each copy in which the site has changed nothing, with its mark.
fn unedited_copies(config: &Config) -> impl Iterator<Item = (&PathBuf, &str)> {
    config.files.iter().filter_map(|(path, entries)| {
        let (last, rest) = entries.split_last()?;
        let is_theirs = |entry: &&Entry| entry.line().is_none_or(|line| !line.is_ours);
        let theirs: Vec<_> = rest.iter().filter(is_theirs).cloned().collect();
        (last.text.starts_with(COPY_MARK) && last.text == mark(&theirs))
            .then_some((path, last.text.as_str()))
    })
}

pub(super) fn drop_unedited_copies(plan: &mut Plan) -> Result<()> {
    for (path, _) in unedited_copies(&load(plan)?) {
        plan.remove(path);
    }
    Ok(())
}

/// A copy must not hide what the vendor has changed since.
pub(super) fn check_copies(config: &Config) -> Result<()> {
    for (path, copied) in unedited_copies(config) {
        let name = path.file_name().unwrap_or_default();
        let vendors =
            FOLDERS[1..].iter().find_map(|folder| config.files.get(&Path::new(folder).join(name)));
        ensure!(
            vendors.is_some_and(|vendors| mark(vendors) == copied),
            "{} is our copy of a vendor's file that has changed",
            path.display()
        );
    }
    Ok(())
}
