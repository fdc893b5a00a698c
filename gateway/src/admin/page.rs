//! Part of a long listing.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::admin::outcome::Outcome;

#[derive(clap::Args, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Page {
    /// Only those that hold this text
    #[arg(long = "match", value_name = "TEXT")]
    text: Option<String>,
    /// Leave out this many from the start
    #[arg(long, value_name = "N", default_value_t = 0, hide_default_value = true)]
    skip: usize,
    /// List no more than this many
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
}

impl Page {
    /// `words` gives the text in which to search, and `row` is called only for what is listed.
    pub(crate) fn table<T>(
        &self,
        (columns, if_empty): (&str, &str),
        items: impl IntoIterator<Item = T>,
        words: impl Fn(&T) -> String,
        row: impl Fn(T) -> Value,
    ) -> Outcome {
        let wanted =
            self.text.as_ref().map(|text| text.trim().to_lowercase()).filter(|it| !it.is_empty());
        let is_match =
            |item: &T| wanted.as_ref().is_none_or(|it| words(item).to_lowercase().contains(it));
        let matches: Vec<_> = items.into_iter().filter(is_match).collect();
        let total = Some(matches.len() as u64);
        let listed = matches.into_iter().skip(self.skip).take(self.limit.unwrap_or(usize::MAX));
        let if_empty =
            if wanted.is_some() || self.skip > 0 { "Nothing matches." } else { if_empty };
        Outcome { total, ..Outcome::table(columns, listed.map(row), if_empty) }
    }
}
