//! The `tracing` feature, read from a subscriber's output.

use std::sync::{Arc, Mutex};

use tracing_subscriber::fmt::format::FmtSpan;
use txn_core::{Error, transactional};
use txn_observer_tests::{SECRET, dawdle, leave_a_branch, notify, park_a_message, pay, until};

#[derive(Clone, Default)]
struct Log(Arc<Mutex<Vec<u8>>>);

impl std::io::Write for Log {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

#[transactional]
async fn speak(word: &str) -> Result<(), Error> {
    let mut yielded = false;
    std::future::poll_fn(|cx| {
        cx.waker().wake_by_ref();
        if std::mem::replace(&mut yielded, true) {
            std::task::Poll::Ready(())
        } else {
            std::task::Poll::Pending
        }
    })
    .await;
    tracing::info!("{word}");
    Ok(())
}

#[test]
fn a_trace_shows_each_transaction_and_what_befell_it_but_no_data() {
    let log = Log::default();
    let writer = log.clone();
    let subscriber = tracing_subscriber::fmt()
        .without_time()
        .with_span_events(FmtSpan::CLOSE);
    subscriber.with_writer(move || writer.clone()).init();
    park_a_message();

    pay().unwrap();
    notify().unwrap();
    futures::executor::block_on(async { futures::try_join!(speak("ping"), speak("pong")) })
        .unwrap();
    tracing::info!("afterwards");
    let (coordinator, billing) = leave_a_branch();
    billing.reconnect();
    coordinator.recover().wait().unwrap();

    dawdle().unwrap();
    until(|| String::from_utf8_lossy(&log.0.lock().unwrap()).contains("long transaction"));

    let text = String::from_utf8(log.0.lock().unwrap().clone()).unwrap();
    let line = |parts: &[&str]| {
        let mut found = text
            .lines()
            .filter(|line| parts.iter().all(|part| line.contains(part)));
        found
            .next()
            .unwrap_or_else(|| panic!("no line with {parts:?} in:\n{text}"))
    };
    line(&[
        "function=\"pay\"",
        " id=",
        "mode=requires_new isolation=snapshot attempt=1",
        "outcome=rolled_back",
        "close",
    ]);
    line(&["function=\"pay\"", "attempt=2 outcome=committed", "close"]);
    line(&[
        "transaction{function=\"pay\"",
        "doomed",
        "by=`pay`",
        "cause=Conflict",
    ]);
    line(&[
        "WARN",
        "function=\"dawdle\" last_user=\"dawdle\" age=60s idle=59s databases=\"orders\"",
    ]);
    line(&["retrying function=\"pay\" attempt=1"]);
    line(&["ERROR", "the mail server is down"]);
    line(&[
        "transaction{function=\"order\"",
        "promoted",
        "resource=billing",
    ]);
    line(&["recovered coordinator=\"shop\" step=Committed resource=\"billing\""]);
    line(&[
        "outbox attempt",
        "name=\"placed\" id=\"7\" attempt=20 outcome=\"parked\"",
    ]);
    for word in ["ping", "pong"] {
        assert_eq!(
            line(&["function=\"speak\"", word])
                .matches("transaction{")
                .count(),
            1
        );
    }
    assert!(!line(&["afterwards"]).contains("transaction{"));
    assert!(!text.contains(SECRET));
}
