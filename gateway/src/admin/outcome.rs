//! What a command answers, in a form for programs and a form for people.

use serde::{Deserialize, Serialize};
use serde_json::Value;

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Outcome {
    /// One JSON object each.
    pub rows: Vec<Value>,
    pub layout: Layout,
    /// Remarks for people, apart from the answer.
    pub notes: Vec<String>,
    /// The answer is no.
    pub is_no: bool,
    /// Where the next page starts, if there is one.
    pub next: Option<u64>,
    /// How many rows there are over all pages.
    pub total: Option<u64>,
    /// How many live logins a change ends, or as a dry run would end.
    pub logins_ending: Option<u64>,
}

/// How people are shown the rows.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Layout {
    #[default]
    Hidden,
    /// These fields, as columns.
    Table(Vec<String>),
    /// These fields, one a line.
    Fields(Vec<String>),
    /// This text in their place.
    Lines(Vec<String>),
    Events,
}

impl Layout {
    pub fn into_lines(self) -> Vec<String> {
        if let Self::Lines(lines) = self { lines } else { Vec::new() }
    }
}

impl Outcome {
    /// `columns` are separated by spaces. `if_empty` says what to do next.
    pub fn table(columns: &str, rows: impl IntoIterator<Item = Value>, if_empty: &str) -> Self {
        let outcome = Self::rows(rows, Layout::Table(words(columns)));
        if outcome.rows.is_empty() { outcome.noting(if_empty) } else { outcome }
    }

    pub fn fields(fields: &str, row: Value) -> Self {
        Self::rows([row], Layout::Fields(words(fields)))
    }

    pub fn lines(lines: impl IntoIterator<Item = String>, row: Value) -> Self {
        Self::rows([row], Layout::Lines(lines.into_iter().collect()))
    }

    /// A change that has nothing to print but `note`.
    pub fn done(note: impl Into<String>) -> Self {
        Self::default().noting(note)
    }

    pub fn noting(mut self, note: impl Into<String>) -> Self {
        self.notes.push(note.into());
        self
    }

    pub(crate) fn rows(rows: impl IntoIterator<Item = Value>, layout: Layout) -> Self {
        Self { rows: rows.into_iter().collect(), layout, ..Self::default() }
    }
}

fn words(text: &str) -> Vec<String> {
    text.split(' ').map(Into::into).collect()
}

/// `1 host`, `2 hosts`.
pub(crate) fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// A list that stays short enough for a sentence.
pub(crate) fn some_of(items: impl IntoIterator<Item = impl ToString>) -> String {
    let mut items = items.into_iter();
    let first: Vec<_> = items.by_ref().take(10).map(|item| item.to_string()).collect();
    match items.count() {
        0 => first.join(", "),
        more => format!("{} and {more} more", first.join(", ")),
    }
}
