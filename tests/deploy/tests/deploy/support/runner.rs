//! Runs a test's cases side by side, since most of their time is spent waiting.

use std::fmt::Debug;
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use super::Via;

const HANG: Duration = Duration::from_secs(90);

/// Runs `case` for each of `vias`, and names those that fail or hang.
#[track_caller]
pub fn each(vias: Vec<Via>, case: impl AsyncFn(Via) + Send + Sync + 'static) {
    each_with(vias, &[()], async move |via, ()| case(via).await);
}

/// [`each`], for every one of `inputs` too.
#[track_caller]
pub fn each_with<T: Clone + Debug + Send + 'static>(
    vias: Vec<Via>,
    inputs: &[T],
    case: impl AsyncFn(Via, T) + Send + Sync + 'static,
) {
    let (case, deadline) = (Arc::new(case), Instant::now() + HANG);
    let mut running = Vec::new();
    for via in vias {
        for input in inputs {
            let name = format!("{via:?} {input:?}");
            let (case, input) = (Arc::clone(&case), input.clone());
            let (passed, verdict) = mpsc::channel();
            let run = move || {
                via.block_on(case(via, input));
                // It may own a server, which should stop before the test ends.
                drop(case);
                passed.send(())
            };
            thread::Builder::new()
                .name(name.clone())
                .spawn(run)
                .unwrap();
            running.push((name, verdict));
        }
    }
    assert!(!running.is_empty(), "the test has no case in this build");
    let total = running.len();
    let failure = |(name, verdict): (String, mpsc::Receiver<()>)| match verdict
        .recv_timeout(deadline.saturating_duration_since(Instant::now()))
    {
        Ok(()) => None,
        Err(mpsc::RecvTimeoutError::Timeout) => Some(format!("{name} (hangs)")),
        Err(mpsc::RecvTimeoutError::Disconnected) => Some(name),
    };
    let failed: Vec<_> = running.into_iter().filter_map(failure).collect();
    assert!(
        failed.is_empty(),
        "{} of {total} cases failed: {failed:?}",
        failed.len()
    );
}

/// Whether `condition` comes true within `limit`.
pub fn within(limit: Duration, mut condition: impl FnMut() -> bool) -> bool {
    let started = Instant::now();
    while !condition() {
        if started.elapsed() > limit {
            return false;
        }
        pause(25);
    }
    true
}

#[track_caller]
pub fn eventually(what: &str, condition: impl FnMut() -> bool) {
    let came = within(Duration::from_secs(15), condition);
    assert!(came, "waited in vain until {what}");
}

/// Blocks only the case's own thread.
pub fn pause(millis: u64) {
    thread::sleep(Duration::from_millis(millis));
}

/// Runs `work` on a new thread, which is in no runtime, and waits for it.
pub fn thread_of<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|threads| threads.spawn(work).join().unwrap())
}
