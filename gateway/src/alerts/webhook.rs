//! Webhooks: signed as <https://www.standardwebhooks.com> lays down, or in Slack's form.

use std::{
    path::PathBuf,
    time::{Duration, SystemTime},
};

use avouch_outbound::{TlsFiles, http_client};
use avouch_protocol::Timestamp;
use data_encoding::BASE64;
use ring::hmac;
use serde::{Deserialize, Deserializer, de::Error};
use serde_json::{Value, json};
use ureq::http::{HeaderMap, Uri};

use crate::alerts::{
    failure::{Failure, FailureKind},
    fields::Hidden,
    message::{Feed, Message, PATIENCE, QUOTED, Sink},
};

#[derive(Deserialize)]
#[serde(try_from = "Settings")]
pub(crate) struct Webhook(Settings);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Settings {
    /// Its path is often the only secret that a receiver has.
    #[serde(deserialize_with = "url")]
    url: Uri,
    #[serde(default, deserialize_with = "secret")]
    secret: Option<hmac::Key>,
    #[serde(default)]
    format: Format,
    authority: Option<PathBuf>,
    certificate: Option<PathBuf>,
    key: Option<PathBuf>,
}

#[derive(Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Format {
    #[default]
    Standard,
    Slack,
}

impl TryFrom<Settings> for Webhook {
    type Error = &'static str;

    fn try_from(settings: Settings) -> Result<Self, Self::Error> {
        if settings.format == Format::Standard && settings.secret.is_none() {
            return Err("needs a secret to sign with, or format = \"slack\"");
        }
        Ok(Self(settings))
    }
}

impl Sink for Webhook {
    fn name(&self) -> String {
        format!("webhook {}", self.0.url.host().unwrap_or_default())
    }

    fn tls_files(&self) -> TlsFiles {
        let Settings { authority, certificate, key, .. } = &self.0;
        TlsFiles {
            authority: authority.clone(),
            certificate: certificate.clone(),
            key: key.clone(),
        }
    }

    fn identity(&self) -> String {
        format!("webhook {}", self.0.url)
    }

    fn feed(&self) -> Feed {
        Feed::Summarised
    }

    fn deliver(&self, message: &Message) -> Result<(), Failure> {
        let body = match self.0.format {
            Format::Standard => standard(message).to_string(),
            Format::Slack => slack(message).to_string(),
        };
        let (id, time) = (format!("msg_{}", message.id()), Timestamp::now().seconds());
        let client =
            http_client(&self.0.url, &self.tls_files(), PATIENCE).map_err(Failure::unreachable)?;
        let mut request = client.post(&self.0.url).content_type("application/json");
        if let Some(key) = &self.0.secret {
            request = request
                .header("webhook-signature", signature(key, &id, time, &body))
                .header("webhook-id", id)
                .header("webhook-timestamp", time);
        }
        let response = request.send(body).map_err(|error| match error {
            ureq::Error::BadUri(_) => Failure::unreachable("the URL cannot be used"),
            other => Failure::unreachable(other),
        })?;
        let (status, wait) = (response.status(), retry_after(response.headers()));
        let kind = match (status.as_u16(), wait) {
            (200..300, _) => return Ok(()),
            (429 | 503, Some(wait)) => FailureKind::Wait(wait),
            // These are about the sink or its settings, so a later message would fare no better.
            (300..400 | 401 | 407 | 408 | 425 | 429 | 502..=504, _) => FailureKind::Unreachable,
            (400..500, _) => FailureKind::Refused,
            _ => FailureKind::Deferred,
        };
        Err(Failure::new(kind, format_args!("it answered {status}")))
    }
}

/// RFC 9110, section 10.2.3: seconds, or a date.
fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let text = headers.get("retry-after")?.to_str().ok()?.trim();
    let until = || httpdate::parse_http_date(text).ok()?.duration_since(SystemTime::now()).ok();
    text.parse().ok().map(Duration::from_secs).or_else(until)
}

fn signature(key: &hmac::Key, id: &str, time: u64, body: &str) -> String {
    let tag = hmac::sign(key, format!("{id}.{time}.{body}").as_bytes());
    format!("v1,{}", BASE64.encode(tag.as_ref()))
}

fn standard(message: &Message) -> Value {
    let time = message.events.first().map(|(event, _)| event.time);
    match &message.events[..] {
        [(_, only)] => json!({ "type": "avouch.alert", "timestamp": time, "data": only }),
        many => {
            let quoted: Vec<_> = many.iter().take(QUOTED).map(|(_, json)| json).collect();
            let last = many.last().map(|(event, _)| event.id);
            let data = json!({ "count": many.len(), "first": quoted, "last_id": last });
            json!({ "type": "avouch.alert.summary", "timestamp": time, "data": data })
        }
    }
}

/// A name such as `<!channel>` must stay text.
fn slack(message: &Message) -> Value {
    let text = message.text().replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    json!({ "text": format!("Avouch: {text}"), "mrkdwn": false, "unfurl_links": false })
}

fn url<'de, D: Deserializer<'de>>(from: D) -> Result<Uri, D::Error> {
    let url = Hidden::deserialize(from)?.0.parse::<Uri>().ok();
    let url = url.filter(|url| matches!(url.scheme_str(), Some("http" | "https")));
    url.ok_or_else(|| Error::custom("expected a URL that starts with https:// or http://"))
}

fn secret<'de, D: Deserializer<'de>>(from: D) -> Result<Option<hmac::Key>, D::Error> {
    let text = Hidden::deserialize(from)?.0;
    let bytes = BASE64.decode(text.strip_prefix("whsec_").unwrap_or(&text).as_bytes()).ok();
    let bytes = bytes.filter(|bytes| bytes.len() >= 24).ok_or_else(|| {
        Error::custom("expected whsec_ and 24 or more bytes in base64: `openssl rand -base64 32`")
    })?;
    Ok(Some(hmac::Key::new(hmac::HMAC_SHA256, &bytes)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use avouch_store::Event;

    #[test]
    fn a_name_cannot_mention_or_link_in_slack() {
        let alert = Event::alert("x", "as <!channel> & <https://example.com|here>".into());
        let message = Message { gateway: "gw".parse().unwrap(), events: vec![(alert, json!({}))] };
        let text = slack(&message)["text"].to_string();
        assert!(text.contains("&lt;!channel&gt; &amp; &lt;https") && !text.contains('<'), "{text}");
    }
}
