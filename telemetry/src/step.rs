//! The spans of a login.
//!
//! ssh carries nothing from origin to target but the ticket, so the trace's ID is a digest of the
//! ticket's. A span is made when its step ends, since only then is a printed ticket known.

use std::{cell::Cell, sync::OnceLock, time::SystemTime};

use avouch_protocol::{Digest, Fixed, Refusal, TicketId};
use opentelemetry::{
    Context, KeyValue, SpanId, TraceFlags, TraceId,
    trace::{Span, SpanContext, Status, TraceContextExt, Tracer, TracerProvider},
};
use opentelemetry_sdk::trace::{IdGenerator, SdkTracer, SdkTracerProvider};

static TRACER: OnceLock<SdkTracer> = OnceLock::new();

thread_local! {
    /// The IDs that the span being made must have.
    static FIRST: Cell<Option<(TraceId, SpanId)>> = const { Cell::new(None) };
}

/// One process's part in a login.
pub struct Step {
    name: &'static str,
    is_first: bool,
    began: SystemTime,
}

impl Step {
    /// The origin's asking for a ticket, which is the parent of every other step.
    pub fn first(name: &'static str) -> Self {
        Self { is_first: true, ..Self::begin(name) }
    }

    pub fn begin(name: &'static str) -> Self {
        Self { name, is_first: false, began: SystemTime::now() }
    }

    /// A step that has no ticket is a trace of its own.
    pub fn end(self, ticket: Option<TicketId>, refusal: Option<Refusal>) {
        let (step, reason) = (self.name, refusal.map(Refusal::code));
        tracing::debug!(step, reason, took = ?self.began.elapsed().unwrap_or_default());
        let Some(tracer) = TRACER.get() else { return };
        let (ids, mut parent) = (ticket.map(ids_of), Context::new());
        if let Some((trace, first)) = ids.filter(|_| !self.is_first) {
            let first = SpanContext::new(trace, first, TraceFlags::SAMPLED, true, <_>::default());
            parent = parent.with_remote_span_context(first);
        }
        FIRST.set(ids.filter(|_| self.is_first));
        let builder = tracer.span_builder(step).with_start_time(self.began);
        let mut span = builder.start_with_context(tracer, &parent);
        FIRST.set(None);
        if let Some(reason) = reason {
            span.set_attribute(KeyValue::new("avouch.refusal", reason));
            span.set_status(Status::error(reason));
        }
        span.end();
    }

    pub(crate) fn export_to(provider: &SdkTracerProvider) {
        TRACER.get_or_init(|| provider.tracer("avouch"));
    }
}

fn ids_of(ticket: TicketId) -> (TraceId, SpanId) {
    let Fixed(bytes) = Digest::of(&[b"avouch trace 1\0", ticket.to_string().as_bytes()]);
    let (trace, span) = (std::array::from_fn(|i| bytes[i]), std::array::from_fn(|i| bytes[16 + i]));
    (TraceId::from_bytes(trace), SpanId::from_bytes(span))
}

/// Random IDs, but for a login's first span.
#[derive(Debug)]
pub(crate) struct LoginIds;

impl IdGenerator for LoginIds {
    fn new_trace_id(&self) -> TraceId {
        FIRST.get().map_or_else(|| TraceId::from_bytes(Fixed::random().0), |(trace, _)| trace)
    }

    fn new_span_id(&self) -> SpanId {
        FIRST.get().map_or_else(|| SpanId::from_bytes(Fixed::random().0), |(_, span)| span)
    }
}
