//! Responses that go on: the live feed and the export. The caller's credential is checked for each page.

use std::sync::Arc;

use anyhow::{Context, Result};
use axum::{
    body::Body,
    http::{
        HeaderMap,
        header::{CONTENT_DISPOSITION, CONTENT_TYPE},
    },
    response::{IntoResponse, Response},
};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde_json::Value;

use crate::{
    admin::{command::Command, execute::execute, outcome::Outcome},
    audit::{filter::Filter, operations::AuditQuery},
    files::spreadsheet::Csv,
    gateway::Gateway,
    serve::web::session::PresentedCredential,
};

#[derive(clap::Subcommand)]
pub(crate) enum Stream {
    /// Send events as they happen, as server-sent events
    Follow(Filter),
    /// Give the audit as JSON Lines. Only an export without filters can be verified
    Export {
        #[command(flatten)]
        filter: Filter,
        /// Give CSV, for a spreadsheet
        #[arg(long)]
        csv: bool,
    },
}

#[derive(Clone)]
struct Source {
    gateway: Arc<Gateway>,
    shown: PresentedCredential,
}

impl Stream {
    pub(crate) async fn respond(
        self,
        gateway: Arc<Gateway>,
        shown: PresentedCredential,
        headers: &HeaderMap,
    ) -> Result<Response> {
        let source = Source { gateway, shown };
        let extent =
            source.ask(AuditQuery::Extent { seal: matches!(self, Self::Export { .. }) }).await?;
        let end = |name| {
            extent
                .rows
                .first()
                .and_then(|row| row[name].as_u64())
                .context("the audit has no extent")
        };
        Ok(match self {
            Self::Follow(filter) => {
                let resumed =
                    headers.get("last-event-id").and_then(|id| id.to_str().ok()?.parse().ok());
                let pages = source.pages(filter, resumed.unwrap_or(end("last")?), None);
                let greeting = stream::iter([Ok(":\n\n".to_owned())]);
                let body =
                    Body::from_stream(greeting.chain(pages.map_ok(|page| server_sent(&page))));
                ([(CONTENT_TYPE, "text/event-stream")], body).into_response()
            }
            Self::Export { filter, csv } => {
                let pages =
                    source.pages(filter, end("first")?.saturating_sub(1), Some(end("last")?));
                let mut writer = csv.then(Csv::of_events);
                let body = Body::from_stream(pages.map(move |page| match &mut writer {
                    Some(writer) => writer.records(&page?),
                    None => Ok(
                        page?.iter().flat_map(|event| format!("{event}\n").into_bytes()).collect(),
                    ),
                }));
                let (kind, ending) = if csv {
                    ("text/csv; charset=utf-8", "csv")
                } else {
                    ("application/jsonl", "jsonl")
                };
                let file = format!("attachment; filename=\"avouch-audit.{ending}\"");
                ([(CONTENT_TYPE, kind), (CONTENT_DISPOSITION, &file)], body).into_response()
            }
        })
    }
}

impl Source {
    async fn ask(&self, query: AuditQuery) -> Result<Outcome> {
        execute(&self.gateway, &self.shown.actor(&self.gateway).await?, Command::Audit(query)).await
    }

    fn pages(
        self,
        filter: Filter,
        after: u64,
        last: Option<u64>,
    ) -> impl futures_util::Stream<Item = Result<Vec<Value>>> {
        stream::try_unfold(Some(after), move |after| {
            let (source, filter) = (self.clone(), filter.clone());
            async move {
                let Some(after) = after else { return Ok(None) };
                let page = source.ask(AuditQuery::After { filter, after, last }).await?;
                // The credential may have been revoked during the wait.
                source.ask(AuditQuery::Extent { seal: false }).await?;
                Ok(Some((page.rows, page.next)))
            }
        })
    }
}

/// An empty page becomes a comment, which keeps the connection open.
fn server_sent(events: &[Value]) -> String {
    let shown = events.iter().filter(|event| event["kind"] != "checkpoint");
    let text: String =
        shown.map(|event| format!("id: {}\ndata: {event}\n\n", event["id"])).collect();
    if text.is_empty() { ":\n\n".into() } else { text }
}
