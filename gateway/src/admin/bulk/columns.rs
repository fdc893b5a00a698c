//! Finding the table in a CSV file: its separator, its header row, and which column is which.

use anyhow::{Result, bail, ensure};
use csv::{ReaderBuilder, StringRecord};

use crate::spreadsheet::unguarded;

/// In the order in which they are exported.
pub(super) const COLUMNS: &str =
    "person account host vouch expires standing full_name sponsor contact due";

/// A header further down than this is more likely a coincidence.
const LAST_HEADER_ROW: usize = 20;

pub(super) struct Table<'a> {
    records: csv::StringRecordsIntoIter<&'a [u8]>,
    text: &'a [u8],
    separator: u8,
    pub(super) header: Vec<String>,
    /// The number of the latest row, and where in the text it ended.
    read: (usize, usize),
}

pub(super) struct Row<'a> {
    header: &'a [String],
    cells: &'a StringRecord,
}

impl<'a> Table<'a> {
    /// Rows above the header, such as a title or Excel's `sep=;`, are passed over.
    pub(super) fn find(text: &'a str) -> Result<Self> {
        let text = text.trim_start_matches('\u{feff}').as_bytes();
        for separator in *b",;\t|" {
            let mut reader = ReaderBuilder::new();
            reader.delimiter(separator).has_headers(false).flexible(true);
            let records = reader.from_reader(text).into_records();
            let mut table = Self { records, text, separator, header: Vec::new(), read: (0, 0) };
            while let Some((..=LAST_HEADER_ROW, cells)) = table.next_row()? {
                table.header = cells.iter().map(column_name).collect();
                if table.has("person") && (table.has("account") || table.has("host")) {
                    return table.check_header().map(|()| table);
                }
            }
        }
        bail!("no row has the headers person, account and host; add one as the first row")
    }

    /// The next row that is not blank, numbered as a spreadsheet numbers it.
    pub(super) fn next_row(&mut self) -> Result<Option<(usize, StringRecord)>> {
        while let Some(cells) = self.records.next().transpose()? {
            let (number, start) = self.read;
            let end = usize::try_from(self.records.reader().position().byte())?;
            self.read = (number + 1 + empty_lines(self.text, start), end);
            if cells.iter().any(|cell| !cell.trim().is_empty()) {
                return Ok(Some((self.read.0, self.unquote(cells))));
            }
        }
        Ok(None)
    }

    pub(super) fn row<'r>(&'r self, cells: &'r StringRecord) -> Result<Row<'r>> {
        let named = |column: usize| self.header.get(column).is_some_and(|name| !name.is_empty());
        let stray = cells
            .iter()
            .enumerate()
            .skip(self.header.len())
            .find(|(at, cell)| !named(*at) && !cell.trim().is_empty());
        let separator = char::from(self.separator);
        ensure!(
            stray.is_none(),
            "it has more cells than the header; quote any that holds {separator:?}"
        );
        // A note under the table must not become a person, whose ID could never be freed.
        ensure!(
            cells.len() > 1,
            "it has no {separator:?}; remove it if it is not part of the table"
        );
        Ok(Row { header: &self.header, cells })
    }

    /// A space after the separator hides the quotes from a CSV reader.
    fn unquote(&self, cells: StringRecord) -> StringRecord {
        if !cells.iter().any(|cell| cell.starts_with(" \"")) {
            return cells;
        }
        cells
            .iter()
            .map(|cell| {
                cell.strip_prefix(" \"").and_then(|it| it.strip_suffix('"')).unwrap_or(cell)
            })
            .collect()
    }

    fn has(&self, name: &str) -> bool {
        self.header.iter().any(|column| column == name)
    }

    fn check_header(&self) -> Result<()> {
        for name in ["account", "host"] {
            ensure!(self.has(name), "row {}: the header has no column {name}", self.read.0);
        }
        for name in COLUMNS.split(' ') {
            let count = self.header.iter().filter(|column| *column == name).count();
            ensure!(count <= 1, "row {}: the header has {count} columns {name}", self.read.0);
        }
        Ok(())
    }
}

impl Row<'_> {
    /// The cell's value, or nothing if it is empty or there is no such column.
    pub(super) fn get<T, E: std::fmt::Display>(
        &self,
        column: &str,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Result<Option<T>> {
        let at = self.header.iter().position(|name| name == column);
        let cell =
            at.and_then(|at| self.cells.get(at)).map(unguarded).filter(|cell| !cell.is_empty());
        let value =
            cell.map(|cell| parse(cell).map_err(|why| anyhow::anyhow!("{column} {cell:?}: {why}")));
        value.transpose()
    }
}

fn column_name(cell: &str) -> String {
    cell.trim().trim_matches('"').to_lowercase().replace([' ', '-'], "_")
}

/// How many empty lines the reader skips from `start`, where it may be inside a `\r\n`.
fn empty_lines(text: &[u8], start: usize) -> usize {
    let ends = (start..text.len()).take_while(|at| matches!(text[*at], b'\r' | b'\n'));
    ends.filter(|at| text[*at] == b'\r' || *at == 0 || text[at - 1] != b'\r').count()
}
