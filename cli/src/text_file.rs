//! Text files as Windows and spreadsheets save them.

use std::{io::Read, path::Path};

use anyhow::{Context, Result, bail};
use avouch_protocol::files;
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

const LARGEST: u64 = 24 << 20;

/// The file's text, or that of standard input for `-`. `encoding` is for a file that marks none.
pub(crate) fn read(path: &Path, encoding: Option<&'static Encoding>) -> Result<String> {
    let source: Box<dyn Read> = match path.to_str() {
        Some("-") => Box::new(std::io::stdin()),
        _ => Box::new(std::fs::File::open(path).map_err(files::at(path))?),
    };
    let mut bytes = Vec::new();
    if source.take(LARGEST + 1).read_to_end(&mut bytes).map_err(files::at(path))? as u64 > LARGEST {
        bail!("{} is over {} MiB; split it", path.display(), LARGEST >> 20);
    }
    decode(&bytes, encoding).with_context(|| path.display().to_string())
}

pub(crate) fn encoding(label: &str) -> Result<&'static Encoding, &'static str> {
    Encoding::for_label_no_replacement(label.as_bytes())
        .ok_or("expected a name such as windows-1252, windows-1251, macintosh or shift_jis")
}

pub(crate) fn decode(bytes: &[u8], given: Option<&'static Encoding>) -> Result<String> {
    if bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\xd0\xcf\x11\xe0") {
        bail!("this is a workbook; save it as CSV");
    }
    let marked = Encoding::for_bom(bytes).map(|(encoding, _)| encoding);
    let encoding = marked.or(given).or_else(|| utf_16(bytes)).unwrap_or(UTF_8);
    let (text, has_errors) = encoding.decode_with_bom_removal(bytes);
    if !has_errors {
        // Programs that append to a file leave a mark at each joint, and DOS one at the end.
        return Ok(text.replace('\u{feff}', "").trim_end_matches('\u{1a}').into());
    }
    let line =
        text.lines().position(|line| line.contains(char::REPLACEMENT_CHARACTER)).unwrap_or(0);
    if encoding != UTF_8 || marked.or(given).is_some() {
        bail!("line {} is not in {}", line + 1, encoding.name());
    }
    western(bytes, line)
}

/// In UTF-16, every other byte of ASCII is zero.
fn utf_16(bytes: &[u8]) -> Option<&'static Encoding> {
    match bytes {
        [0, 1..=255, ..] => Some(UTF_16BE),
        [1..=255, 0, ..] => Some(UTF_16LE),
        _ => None,
    }
}

/// Nothing marks a code page, and names must be exact. So Windows-1252 is taken only where it
/// gives accented letters among plain ones, as other code pages seldom do, and that is said aloud.
fn western(bytes: &[u8], line: usize) -> Result<String> {
    let text = WINDOWS_1252.decode_without_bom_handling(bytes).0.into_owned();
    let is_plausible = |word: &str| {
        let accented: Vec<_> = word.chars().filter(|c| !c.is_ascii()).collect();
        let is_cased = |pair: &[char]| {
            !(pair[0].is_lowercase() && pair[1].is_uppercase() && !pair[1].is_ascii())
        };
        accented.iter().all(|c| ('À'..='ÿ').contains(c) && c.is_alphabetic())
            && 2 * accented.len() <= word.chars().count() + 1
            && Vec::from_iter(word.chars()).windows(2).all(is_cased)
    };
    let mut words = text.split(|c: char| c.is_ascii() && !c.is_ascii_alphabetic());
    let example = words.clone().find(|word| !word.is_ascii()).unwrap_or_default();
    if !words.all(is_plausible) {
        bail!(
            "line {} is not UTF-8, and does not look like windows-1252; save the file as UTF-8, or \
             name its code page with --encoding",
            line + 1
        );
    }
    crate::output::remark(&format!(
        "Read as windows-1252, in which line {} has {example:?}. If that is wrong, give --encoding.",
        line + 1
    ));
    Ok(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marked_and_western_files_give_the_same_text() {
        let text = "person\r\nZoë Müller\r\n";
        let little: Vec<_> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<_> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
        let marked =
            [[b"\xef\xbb\xbf", text.as_bytes()].concat(), [b"\xff\xfe", &little[..]].concat()];
        for bytes in marked.into_iter().chain([little, big, WINDOWS_1252.encode(text).0.into()]) {
            assert_eq!(decode(&bytes, None).unwrap(), text);
        }
    }

    #[test]
    fn another_code_page_is_not_guessed_at() {
        for (name, label) in [
            ("Иван", "windows-1251"),
            ("Łukasz", "windows-1250"),
            ("Zoë", "macintosh"),
            ("山田", "shift_jis"),
        ] {
            let (text, encoding) = (format!("person\n{name}"), encoding(label).unwrap());
            let bytes = encoding.encode(&text).0;
            assert!(
                decode(&bytes, None).unwrap_err().to_string().starts_with("line 2 "),
                "{label}"
            );
            assert_eq!(decode(&bytes, Some(encoding)).unwrap(), text);
        }
    }
}
