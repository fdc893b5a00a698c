//! What an operation answers, in a form for programs and a form for people.

use avouch_protocol::PersonId;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::{Value, json};

/// An operation's answer. Its rows are plain JSON only on their way to the caller.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(default, bound(deserialize = "Row: Deserialize<'de>"))]
pub struct Outcome<Row = Value> {
    /// What the command line prints with `--json`, one a line.
    pub rows: Vec<Row>,
    /// What a dry run would change. Callers get these as rows.
    #[serde(skip)]
    pub changes: Vec<ChangeRow>,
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

/// The row of an operation that answers with none.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[schemars(inline)]
pub enum NoRow {}

/// The answer of an operation that only says what it has done.
pub type Done = Outcome<NoRow>;

/// One change of one record, as the audit has it or would have it.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct ChangeRow {
    pub action: Option<String>,
    pub person: Option<PersonId>,
    pub before: Option<Value>,
    pub after: Option<Value>,
}

/// How people are shown the rows.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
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
    /// `columns` are separated by spaces.
    pub fn table(columns: &str) -> Self {
        Self::Table(columns.split_whitespace().map(Into::into).collect())
    }

    /// `fields` are separated by spaces.
    pub fn fields(fields: &str) -> Self {
        Self::Fields(fields.split_whitespace().map(Into::into).collect())
    }

    /// The text that stands for the rows, if there is one.
    pub fn into_lines(self) -> Vec<String> {
        if let Self::Lines(lines) = self { lines } else { Vec::new() }
    }
}

impl<Row> Default for Outcome<Row> {
    fn default() -> Self {
        Self::rows([], Layout::Hidden)
    }
}

impl<Row> Outcome<Row> {
    /// Rows, and how people are shown them.
    pub fn rows(rows: impl IntoIterator<Item = Row>, layout: Layout) -> Self {
        Self {
            rows: rows.into_iter().collect(),
            changes: Vec::new(),
            layout,
            notes: Vec::new(),
            is_no: false,
            next: None,
            total: None,
            logins_ending: None,
        }
    }

    /// A listing. `if_empty` says what to do next.
    pub fn table(columns: &str, rows: impl IntoIterator<Item = Row>, if_empty: &str) -> Self {
        let outcome = Self::rows(rows, Layout::table(columns));
        if outcome.rows.is_empty() { outcome.noting(if_empty) } else { outcome }
    }

    /// One row, of which people see some fields.
    pub fn fields(fields: &str, row: Row) -> Self {
        Self::rows([row], Layout::fields(fields))
    }

    /// One row, for which people see a text.
    pub fn lines(lines: impl IntoIterator<Item = String>, row: Row) -> Self {
        Self::rows([row], Layout::Lines(lines.into_iter().collect()))
    }

    /// A change that has nothing to print but `note`.
    pub fn done(note: impl Into<String>) -> Self {
        Self::default().noting(note)
    }

    /// With one more remark.
    pub fn noting(mut self, note: impl Into<String>) -> Self {
        self.notes.push(note.into());
        self
    }

    /// The same answer, with each row turned into another type.
    pub fn map<New>(mut self, convert: impl FnMut(Row) -> New) -> Outcome<New> {
        let rows = self.rows.drain(..).map(convert).collect();
        self.with_rows(rows)
    }

    /// The same answer, with other rows.
    pub fn with_rows<New>(self, rows: Vec<New>) -> Outcome<New> {
        let Self { changes, layout, notes, is_no, next, total, logins_ending, .. } = self;
        Outcome { rows, changes, layout, notes, is_no, next, total, logins_ending }
    }

    /// The answer as it is sent and printed.
    pub fn into_json(self) -> Outcome
    where
        Row: Serialize,
    {
        let mut outcome = self.map(|row| json!(row));
        outcome.rows.extend(outcome.changes.drain(..).map(|change| json!(change)));
        outcome
    }
}

impl Outcome {
    /// Reads the rows back as their operation's type.
    pub fn typed<Row: DeserializeOwned>(mut self) -> serde_json::Result<Outcome<Row>> {
        let rows = self.rows.drain(..).map(serde_json::from_value).collect::<Result<_, _>>()?;
        Ok(self.with_rows(rows))
    }
}

/// An answer over HTTP.
#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Outcome")]
pub struct Body {
    /// False if the answer is no, or if the change waits for a second officer
    pub ok: bool,
    /// What the command prints with --json
    pub rows: Vec<Value>,
    /// The answer in words, where it has them
    pub lines: Vec<String>,
    /// Remarks for people
    pub notes: Vec<String>,
    /// The `before` of the next page of events
    pub next: Option<u64>,
    /// How many rows there are over all pages
    pub total: Option<u64>,
    /// How many live logins the change ends, or as a dry run would end
    pub logins_ending: Option<u64>,
}

impl From<Outcome> for Body {
    fn from(outcome: Outcome) -> Self {
        let Outcome { rows, layout, notes, is_no, next, total, logins_ending, .. } = outcome;
        Self { ok: !is_no, rows, lines: layout.into_lines(), notes, next, total, logins_ending }
    }
}
