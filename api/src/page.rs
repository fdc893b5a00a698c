//! Part of a long listing.

use clap::Args;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Outcome;

/// Which rows of a listing are wanted.
#[derive(Args, Clone, Default, Serialize, Deserialize, JsonSchema)]
pub struct Page {
    /// Only those that hold this text
    #[arg(long = "match", value_name = "TEXT")]
    #[serde(rename = "match")]
    pub text: Option<String>,
    /// Leave out this many from the start
    #[arg(long, value_name = "N", default_value_t, hide_default_value = true)]
    #[serde(default)]
    pub skip: usize,
    /// List no more than this many
    #[arg(long, value_name = "N")]
    pub limit: Option<usize>,
}

impl Page {
    /// `words` gives the text in which to search, and `row` is called only for what is listed.
    pub fn table<Item, Row>(
        &self,
        columns: &str,
        if_empty: &str,
        items: impl IntoIterator<Item = Item>,
        words: impl Fn(&Item) -> String,
        row: impl Fn(Item) -> Row,
    ) -> Outcome<Row> {
        let wanted = self.text.as_deref().unwrap_or_default().trim().to_lowercase();
        let is_match =
            |item: &Item| wanted.is_empty() || words(item).to_lowercase().contains(&wanted);
        let matches: Vec<_> = items.into_iter().filter(is_match).collect();
        let total = Some(matches.len() as u64);
        let listed = matches.into_iter().skip(self.skip).take(self.limit.unwrap_or(usize::MAX));
        let if_empty =
            if wanted.is_empty() && self.skip == 0 { if_empty } else { "Nothing matches." };
        Outcome { total, ..Outcome::table(columns, listed.map(row), if_empty) }
    }
}
