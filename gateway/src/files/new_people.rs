//! An ID is never freed, so what a file gives for a new one must look like one.

use std::collections::HashMap;

use anyhow::{Result, bail, ensure};
use avouch_policy::Directory;
use avouch_protocol::PersonId;
use unicode_normalization::UnicodeNormalization;

/// What people and programs write where there is no name, or under a column of them.
const FILLERS: [&str; 14] = [
    "n/a",
    "none",
    "null",
    "nil",
    "undefined",
    "unknown",
    "tbd",
    "tba",
    "vacant",
    "total",
    "totals",
    "subtotal",
    "grand total",
    "sum",
];

/// Everyone's ID, by how it reads.
pub(crate) struct NewPeople(HashMap<String, PersonId>);

impl NewPeople {
    pub(crate) fn beside(directory: &Directory) -> Self {
        Self(directory.people.keys().map(|id| (reading(id), id.clone())).collect())
    }

    /// Remembers the ID, unless it reads like another.
    pub(crate) fn refuse_twin(&mut self, id: &PersonId) -> Result<()> {
        match self.0.entry(reading(id)).or_insert_with(|| id.clone()) {
            same if same == id => Ok(()),
            twin => bail!(
                "{id} differs from {twin} only in letter case, spacing or Unicode form; spell them \
                 alike, or add a second person with `avouch user add`"
            ),
        }
    }
}

/// Refuses comments, spreadsheets' errors, sums and fillers.
pub(crate) fn refuse_remark(id: &PersonId) -> Result<()> {
    let text = reading(id);
    let first = text.split([' ', ':', '(']).next().unwrap_or_default();
    let is_remark = ["#", "//", ";", "--", "<", "err:"].iter().any(|it| text.starts_with(it))
        || text.contains(": ")
        || text.ends_with(':')
        || !text.contains(|c: char| c.is_alphanumeric() || !c.is_ascii())
        || FILLERS.contains(&text.as_str())
        || ["total", "totals", "subtotal"].contains(&first);
    ensure!(
        !is_remark,
        "{id} looks like a remark and not a person; remove the row, or first run `avouch user add`"
    );
    Ok(())
}

fn reading(id: &PersonId) -> String {
    let is_unseen = |c: &char| matches!(c, '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}'..='\u{2069}' | '\u{feff}');
    let text: String = id.as_str().nfkc().filter(|c| !is_unseen(c)).collect();
    text.to_lowercase().split_whitespace().collect::<Vec<_>>().join(" ")
}
