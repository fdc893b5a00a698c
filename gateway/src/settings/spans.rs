//! Lengths of time in the settings.

use avouch_protocol::Span;
use serde::{Deserialize, Deserializer, de::Error};

/// A bare number is refused: its unit would be a guess.
pub(crate) fn at_least<'de, const SECONDS: i64, D: Deserializer<'de>>(
    from: D,
) -> Result<Span, D::Error> {
    let text = String::deserialize(from).unwrap_or_default();
    let span: Span = text.parse().map_err(Error::custom)?;
    if span < Span::seconds(SECONDS) {
        return Err(Error::custom(format!("must be at least \"{SECONDS}s\"")));
    }
    Ok(span)
}

pub(crate) fn some_seconds<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Span>, D::Error> {
    at_least::<1, D>(from).map(Some)
}
