//! Rows in columns, and one row as a list.

use serde_json::Value;

use super::cell;

pub(super) fn columns(names: &[String], rows: &[Value]) -> Vec<String> {
    if rows.is_empty() {
        return Vec::new();
    }
    let header = names.iter().map(|name| name.replace('_', " ").to_uppercase()).collect();
    let cells = rows.iter().map(|row| names.iter().map(|name| or_dash(cell(&row[name]))).collect());
    aligned(std::iter::once(header).chain(cells).collect())
}

/// Fields that have no value are left out.
pub(super) fn fields(names: &[String], row: &Value) -> Vec<String> {
    let pairs = names.iter().map(|name| vec![name.replace('_', " "), cell(&row[name])]);
    aligned(pairs.filter(|pair| !pair[1].is_empty()).collect())
}

fn or_dash(text: String) -> String {
    if text.is_empty() { "-".into() } else { text }
}

/// One long cell pushes its own line along, and does not widen every other.
fn aligned(lines: Vec<Vec<String>>) -> Vec<String> {
    const WIDEST: usize = 40;
    let width = |column: usize| lines.iter().map(|line| line[column].chars().count()).max();
    let count = lines.first().map_or(0, Vec::len);
    let widths: Vec<_> = (0..count).map(|column| width(column).unwrap_or(0).min(WIDEST)).collect();
    let join = |line: &Vec<String>| {
        let cells = line.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}  "));
        cells.collect::<String>().trim_end().into()
    };
    lines.iter().map(join).collect()
}
