//! Runs a blocking driver's call on another thread, so that its caller can stop waiting for it.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use event_listener::Event;
use parking_lot::{Condvar, Mutex};

/// How long a thread waits for more work before it ends.
const IDLE_LIMIT: Duration = Duration::from_secs(10);

struct Queue {
    calls: VecDeque<Box<dyn FnOnce() + Send>>,
    idle_threads: usize,
}

static QUEUE: Mutex<Queue> = Mutex::new(Queue {
    calls: VecDeque::new(),
    idle_threads: 0,
});
static QUEUED: Condvar = Condvar::new();

/// Gives what `call` returns. If this future is dropped the call goes on, and its result is dropped.
pub(crate) async fn run<T: Send + 'static>(call: impl FnOnce() -> T + Send + 'static) -> T {
    let shared = Arc::new((Mutex::new(None), Event::new()));
    let (answer, answered) = (Arc::clone(&shared), shared.1.listen());
    submit(Box::new(move || {
        *answer.0.lock() = Some(catch_unwind(AssertUnwindSafe(call)));
        answer.1.notify(1);
    }));
    answered.await;
    let answer = shared.0.lock().take();
    match answer {
        Some(Ok(value)) => value,
        Some(Err(panic)) => std::panic::resume_unwind(panic),
        None => std::future::pending().await,
    }
}

fn submit(call: Box<dyn FnOnce() + Send>) {
    let mut queue = QUEUE.lock();
    queue.calls.push_back(call);
    let has_taker = queue.idle_threads >= queue.calls.len();
    drop(queue);
    if has_taker {
        QUEUED.notify_one();
    } else if (std::thread::Builder::new().name("txn-helper".into()))
        .spawn(serve)
        .is_err()
    {
        // Waiting with no limit is better than not committing.
        let call = QUEUE.lock().calls.pop_back();
        call.into_iter().for_each(|call| call());
    }
}

fn serve() {
    let mut queue = QUEUE.lock();
    loop {
        if let Some(call) = queue.calls.pop_front() {
            parking_lot::MutexGuard::unlocked(&mut queue, call);
            continue;
        }
        queue.idle_threads += 1;
        let timed_out = QUEUED.wait_for(&mut queue, IDLE_LIMIT).timed_out();
        queue.idle_threads -= 1;
        if timed_out && queue.calls.is_empty() {
            return;
        }
    }
}
