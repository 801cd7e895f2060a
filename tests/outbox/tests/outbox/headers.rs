//! What travels beside a body.

use opentelemetry::trace::{TraceContextExt, TracerProvider};
use tracing::Instrument;
use tracing_opentelemetry::OpenTelemetrySpanExt;
use tracing_subscriber::layer::SubscriberExt;
use txn_core::ErrorKind;
use txn_outbox::{Delivery, State};
use txn_outbox_tests::Store;
use txn_sql::Dialect;

use crate::support::{Log, World, job};

on_each_database![headers_come_from_the_senders_task];

tokio::task_local!(static TENANT: &'static str);

pub async fn headers_come_from_the_senders_task(world: &World) {
    let outbox = (world.outbox.clone())
        .with_headers(|headers| _ = TENANT.try_with(|it| headers.insert("tenant", *it)))
        .with_headers(|headers| headers.insert("", 7));
    let awkward = "it's \"é😀\"\0\r\n";
    TENANT
        .scope(awkward, outbox.send_async(&job(1)))
        .await
        .unwrap();
    outbox.send_async(&job(2)).await.unwrap();
    let huge = TENANT.scope("x".repeat(16 << 10).leak(), outbox.send_async(&job(3)));
    let error = huge.await.unwrap_err();
    assert!(
        error.kind() == ErrorKind::Misuse && error.to_string().contains("16384"),
        "{error}"
    );
    assert_eq!(
        world.list(State::New).await[0].headers.get("tenant"),
        Some(awkward)
    );

    let (log, seen) = Log::pair();
    let handlers = world.relay(move |_| {
        let delivery = Delivery::current().unwrap();
        log.note(["tenant", ""].map(|it| delivery.header(it).map(str::to_owned)));
        async { Ok(()) }
    });
    assert_eq!(handlers.run_waiting().await.unwrap(), 2);
    let seven = Some("7".to_owned());
    assert_eq!(
        seen.all(),
        [[Some(awkward.to_owned()), seven.clone()], [None, seven]]
    );
}

/// It has one thread, so that the subscriber is this test's alone.
#[tokio::test]
async fn a_handlers_span_is_in_its_senders_trace() {
    let provider = opentelemetry_sdk::trace::SdkTracerProvider::builder().build();
    let layer = tracing_opentelemetry::layer().with_tracer(provider.tracer("test"));
    // With a single subscriber, other tests' threads would have the span turned off for all.
    let _second = tracing::Dispatch::new(tracing_subscriber::registry());
    let _subscriber = tracing::subscriber::set_default(tracing_subscriber::registry().with(layer));
    let ids = |span: &tracing::Span| {
        let context = span.context().span().span_context().clone();
        (context.trace_id(), context.span_id())
    };
    let world = World::new(Store::create(Dialect::Sqlite).await).await;
    let request = tracing::info_span!("request");
    world.send([job(1)]).instrument(request.clone()).await;
    world.send([job(2)]).await;

    let (log, seen) = Log::pair();
    let handlers = world.relay(move |_| {
        let header = Delivery::current()
            .unwrap()
            .header("traceparent")
            .map(str::to_owned);
        log.note((ids(&tracing::Span::current()), header));
        async { Ok(()) }
    });
    handlers.run_waiting().await.unwrap();
    let ((trace, span), seen) = (ids(&request), seen.all());
    assert_eq!(seen[0].1, Some(format!("00-{trace}-{span}-01")));
    assert!(seen[0].0.0 == trace && seen[0].0.1 != span);
    assert!(seen[1].0.0 != trace && seen[1].1.is_none());
}
