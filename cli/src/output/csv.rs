//! Events as CSV (RFC 4180), in which no cell is a formula to a spreadsheet.

use anyhow::Result;
use serde_json::Value;

/// Columns are only ever added, at the end.
const COLUMNS: [&str; 22] = [
    "id",
    "time",
    "kind",
    "person",
    "account",
    "host",
    "service",
    "origin",
    "port",
    "reason",
    "count",
    "method",
    "uid",
    "login_uid",
    "name_digest",
    "cause",
    "rule",
    "actor",
    "action",
    "before",
    "after",
    "message",
];

#[derive(Default)]
pub(crate) struct Csv {
    has_header: bool,
}

impl Csv {
    /// The first call gives the header too.
    pub(crate) fn records(&mut self, events: &[Value]) -> Result<Vec<u8>> {
        // Quotes keep a cell whole where a spreadsheet splits at semicolons.
        let mut writer = csv::WriterBuilder::new()
            .quote_style(csv::QuoteStyle::NonNumeric)
            .from_writer(Vec::new());
        if !std::mem::replace(&mut self.has_header, true) {
            writer.write_record(COLUMNS)?;
        }
        for event in events {
            writer.write_record(COLUMNS.map(|column| inert(&event[column])))?;
        }
        Ok(writer.into_inner()?)
    }
}

/// An apostrophe goes before whatever could start a formula.
fn inert(value: &Value) -> String {
    let text = match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    };
    let starts = ['=', '+', '-', '@', '\'', '＝', '＋', '－', '＠'];
    if text.trim_start().starts_with(starts) { format!("'{text}") } else { text }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn no_cell_is_a_formula_and_the_header_comes_once() {
        let mut csv = Csv::default();
        let event = json!({ "id": 7, "person": "=1+1", "account": " @x", "host": "a,\"b" });
        let first = String::from_utf8(csv.records(&[event]).unwrap()).unwrap();
        let record = first.lines().nth(1).unwrap();
        assert!(record.starts_with(r#"7,"","","'=1+1","' @x","a,""b","#), "{record}");
        assert!(first.starts_with("\"id\",") && csv.records(&[]).unwrap().is_empty());
    }
}
