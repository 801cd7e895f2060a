//! The sender's W3C trace context, as the headers `traceparent` and `tracestate`.

use opentelemetry::Context;
use opentelemetry::context::FutureExt;
use opentelemetry::propagation::{Extractor, Injector, TextMapPropagator};
use opentelemetry::trace::TraceContextExt;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use tracing::{Instrument, Span};
use tracing_opentelemetry::OpenTelemetrySpanExt;

use crate::message::{Delivery, Headers};

impl Injector for Headers {
    fn set(&mut self, name: &str, value: String) {
        if !value.is_empty() {
            self.insert(name, value);
        }
    }
}

impl Extractor for Headers {
    fn get(&self, name: &str) -> Option<&str> {
        Headers::get(self, name)
    }

    fn keys(&self) -> Vec<&str> {
        self.iter().map(|(name, _)| name).collect()
    }
}

/// Adds the context of the current span, whether that is `tracing`'s or OpenTelemetry's own.
pub(crate) fn inject(headers: &mut Headers) {
    let context = Some(Span::current().context()).filter(|it| it.span().span_context().is_valid());
    TraceContextPropagator::new()
        .inject_context(&context.unwrap_or_else(Context::current), headers);
}

/// Runs a handler in a span that is the child of its sender's. A batch's is linked to each sender's.
pub(crate) fn follow<W: Future>(
    name: &str,
    deliveries: &[Delivery],
    work: W,
) -> impl Future<Output = W::Output> + use<W> {
    let sender = |it: &Delivery| {
        TraceContextPropagator::new().extract_with_context(&Context::new(), &*it.headers)
    };
    let span = tracing::info_span!(target: "txn", parent: None, "outbox handler", name, otel.kind = "consumer");
    let mut parent = Context::new();
    match deliveries {
        [only] => parent = sender(only),
        all => {
            (all.iter().map(sender)).for_each(|it| span.add_link(it.span().span_context().clone()))
        }
    }
    let _has_no_subscriber = span.set_parent(parent.clone());
    work.instrument(span).with_context(parent)
}
