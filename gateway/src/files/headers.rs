//! The names of an import's columns. A column that is ignored must not be one that takes access away.

use anyhow::{Result, bail, ensure};

/// In the order in which they are exported.
pub(crate) const COLUMNS: &str =
    "person account host vouch expires standing full_name sponsor contact due groups";

/// What other programs call our columns. One word of a heading is enough.
const OTHER_WORDS: [(&str, &str); 4] = [
    (
        "expires",
        "expiry expire expired expiration expires ends end until valid termination leaving deadline ttl",
    ),
    (
        "standing",
        "status state standing active inactive enabled disabled locked retired suspended terminated blocked deleted",
    ),
    ("vouch", "vouch vouches vouching receive"),
    ("due", "due revalidate revalidation review"),
];

/// `Full Name`, `full-name` and `FullName` all give `full_name`.
pub(crate) fn column_name(cell: &str) -> String {
    let (mut name, mut was_lower) = (String::new(), false);
    for c in cell.trim().trim_matches('"').chars() {
        if c.is_uppercase() && was_lower {
            name.push('_');
        }
        was_lower = c.is_lowercase();
        name.extend(if c == ' ' || c == '-' { '_' } else { c }.to_lowercase());
    }
    let is_meant = |known: &&str| known.replace('_', "") == name.replace('_', "");
    COLUMNS.split(' ').find(is_meant).map_or(name.clone(), Into::into)
}

pub(crate) fn is_known(name: &str) -> bool {
    COLUMNS.split(' ').any(|known| known == name)
}

/// Takes each column's name, and its heading as it was written.
pub(crate) fn check(header: &[(String, String)]) -> Result<()> {
    let count = |wanted: &str| header.iter().filter(|(name, _)| name == wanted).count();
    for known in COLUMNS.split(' ') {
        ensure!(count(known) <= 1, "the header has {} columns {known}", count(known));
    }
    let unknown = header.iter().filter(|(name, _)| !is_known(name));
    let misses = unknown.filter_map(|(name, heading)| {
        let meant = near_miss(name).filter(|meant| count(meant) == 0)?;
        Some(format!("{heading:?} may mean {meant}"))
    });
    let misses: Vec<_> = misses.take(20).collect();
    if !misses.is_empty() {
        bail!("the column {}; give each that name, or remove it", misses.join(", and "));
    }
    let has_only_groups = count("groups") == 1 && count("account") + count("host") == 0;
    for name in ["account", "host"].into_iter().filter(|_| !has_only_groups) {
        ensure!(count(name) == 1, "the header has no column {name}");
    }
    Ok(())
}

fn near_miss(name: &str) -> Option<&'static str> {
    let words: Vec<_> = name.split(|c: char| !c.is_alphanumeric()).collect();
    let by_word =
        OTHER_WORDS.iter().find(|(_, others)| others.split(' ').any(|it| words.contains(&it)));
    let is_mistyped = |known: &&str| {
        // To pass over groups gives less access, and files have long had a column `group`.
        *known != "groups"
            && name.len() <= known.len() + 2
            && strsim::damerau_levenshtein(name, known) <= 1 + known.len() / 7
    };
    by_word.map(|(known, _)| *known).or_else(|| COLUMNS.split(' ').find(is_mistyped))
}
