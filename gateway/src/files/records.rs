//! Cuts CSV text into rows. A CSV reader forgives what would lose rows here, so quotes and sizes
//! are checked before it sees each row.

use anyhow::{Result, bail, ensure};
use csv::{ReaderBuilder, StringRecord};

const LONGEST_ROW: usize = 64 << 10;

pub(crate) struct Records<'a> {
    rest: &'a [u8],
    reader: csv::StringRecordsIntoIter<&'a [u8]>,
    pub(crate) separator: u8,
    /// Of the latest row, as a spreadsheet numbers it.
    pub(crate) number: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Place {
    CellStart,
    Bare,
    Quoted,
    AfterQuote,
}

impl<'a> Records<'a> {
    pub(crate) fn new(text: &'a str, separator: u8) -> Self {
        let (rest, mut reader) =
            (text.trim_start_matches('\u{feff}').as_bytes(), ReaderBuilder::new());
        reader.delimiter(separator).has_headers(false).flexible(true);
        Self { rest, reader: reader.from_reader(rest).into_records(), separator, number: 0 }
    }

    /// The next row that is not blank.
    pub(crate) fn next(&mut self) -> Result<Option<StringRecord>> {
        while !self.rest.is_empty() {
            self.number += 1;
            let length = self.row_length()?;
            let ending = if self.rest[length..].starts_with(b"\r\n") { 2 } else { 1 };
            self.rest = self.rest.get(length + ending..).unwrap_or_default();
            // The reader passes over empty lines by itself.
            if length > 0
                && let Some(cells) = self.reader.next().transpose()?
                && cells.iter().any(|cell| !cell.trim().is_empty())
            {
                return Ok(Some(unquote(cells)));
            }
        }
        Ok(None)
    }

    fn row_length(&self) -> Result<usize> {
        let (mut place, mut spans_lines, row) = (Place::CellStart, false, self.number);
        let unclosed = || format!("row {row}: a quote is opened and not closed");
        for (at, &byte) in self.rest.iter().enumerate() {
            let is_line_end = matches!(byte, b'\r' | b'\n');
            place = match (place, byte) {
                (Place::Quoted, b'"') => Place::AfterQuote,
                (Place::Quoted, _) => Place::Quoted,
                _ if is_line_end => return Ok(at),
                _ if byte == self.separator => Place::CellStart,
                (Place::CellStart | Place::AfterQuote, b'"') => Place::Quoted,
                // This quote opens a cell of a later row, and only seems to close ours.
                (Place::AfterQuote, _) if spans_lines => bail!(unclosed()),
                _ => Place::Bare,
            };
            spans_lines = (spans_lines || is_line_end) && place != Place::CellStart;
            if at >= LONGEST_ROW {
                ensure!(!spans_lines, unclosed());
                bail!("row {row} is over {} KiB", LONGEST_ROW >> 10);
            }
        }
        ensure!(place != Place::Quoted, unclosed());
        Ok(self.rest.len())
    }
}

/// A space after the separator hides the quotes from a CSV reader.
fn unquote(cells: StringRecord) -> StringRecord {
    if !cells.iter().any(|cell| cell.starts_with(" \"")) {
        return cells;
    }
    let bare = cells
        .iter()
        .map(|cell| cell.strip_prefix(" \"").and_then(|it| it.strip_suffix('"')).unwrap_or(cell));
    bare.collect()
}
