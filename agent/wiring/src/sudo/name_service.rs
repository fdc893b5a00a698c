//! Our word in `nsswitch.conf`, which only a host with sudo-rs has.

use std::{fs, path::Path};

use anyhow::{Context, Result, ensure};

use crate::plan::Plan;

pub(super) use crate::name_service::FILE;

const WORD: &str = "avouch ";

/// It comes first, so that no directory is asked for our group, or can hold the answer up.
pub(super) fn set(is_wanted: bool, plan: &mut Plan) -> Result<()> {
    if is_set() == is_wanted {
        return Ok(());
    }
    let is_generated = fs::canonicalize(FILE).is_ok_and(|real| real.starts_with("/etc/authselect"));
    if is_generated {
        ensure!(
            !is_wanted,
            "sudo-rs needs `avouch` first for `group` in {FILE}; put it there in authselect's profile"
        );
        return Ok(());
    }
    let mut text = fs::read_to_string(FILE).with_context(|| format!("reading {FILE}"))?;
    let at = first_source(&text).with_context(|| format!("{FILE} has no line for `group`"))?;
    if is_wanted {
        text.insert_str(at, WORD);
    } else {
        text.replace_range(at..at + WORD.len(), "");
    }
    plan.write(Path::new(FILE), text);
    Ok(())
}

pub(super) fn is_set() -> bool {
    let text = fs::read_to_string(FILE).unwrap_or_default();
    first_source(&text).is_some_and(|at| text[at..].starts_with(WORD))
}

/// Where the first source of groups begins.
fn first_source(text: &str) -> Option<usize> {
    let mut end = 0;
    text.split_inclusive('\n').find_map(|line| {
        end += line.len();
        let sources = line.trim_start().strip_prefix("group:")?.trim_start_matches([' ', '\t']);
        Some(end - sources.len())
    })
}
