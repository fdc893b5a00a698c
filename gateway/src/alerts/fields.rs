//! Values that several sinks' settings have.

use serde::{Deserialize, Deserializer, de::Error};
use zeroize::Zeroizing;

/// Text from the settings that no error may quote.
pub(crate) struct Hidden(pub(crate) Zeroizing<String>);

impl<'de> Deserialize<'de> for Hidden {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let text =
            String::deserialize(from).map_err(|_| Error::custom("expected text in quotes"))?;
        Ok(Self(text.into()))
    }
}

/// `HOST` or `HOST:PORT`.
pub(crate) struct Server {
    pub(crate) host: String,
    pub(crate) port: Option<u16>,
}

impl<'de> Deserialize<'de> for Server {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let text = Hidden::deserialize(from)?.0;
        let parsed = text.parse::<ureq::http::uri::Authority>().ok().filter(|it| {
            !text.contains('@') && (it.port_u16().is_some() || it.host() == text.as_str())
        });
        let parsed = parsed.ok_or_else(|| Error::custom("expected HOST or HOST:PORT"))?;
        Ok(Self { host: parsed.host().trim_matches(['[', ']']).into(), port: parsed.port_u16() })
    }
}
