//! Every test talks to the real server over HTTP.

mod app;
mod committed;
mod inbox;
mod sandboxed;
mod storage;

use std::time::Duration;

/// Turns a hang into a failure.
async fn soon<T>(work: impl Future<Output = T>) -> T {
    let limited = tokio::time::timeout(Duration::from_secs(60), work);
    limited.await.expect("it hung")
}
