//! Work that its caller cannot wait for.

use super::executor::{BoxFuture, block_on, poll_once};
use super::report::report_failure;

/// Runs `work` in the background: on the current tokio runtime if the `tokio` feature is on and
/// there is one, otherwise on a new thread.
pub fn spawn(work: BoxFuture<'static, ()>) {
    #[cfg(feature = "tokio")]
    if let Ok(runtime) = tokio::runtime::Handle::try_current() {
        runtime.spawn(work);
        return;
    }
    spawn_thread(work);
}

/// Runs `work`, which may block, on a new thread.
pub fn spawn_thread(work: BoxFuture<'static, ()>) {
    let thread = std::thread::Builder::new().name("txn-background".into());
    let spawned = thread.spawn(|| block_on(work));
    report_failure(spawned, "could not start a thread for clean-up");
}

/// Does what it can of `work` now, so that the caller's next step sees it, and the rest in the
/// background. The work outlasts the runtime, because participants wait for their outcome.
pub(crate) fn detach(mut work: BoxFuture<'static, ()>) {
    if poll_once(work.as_mut()).is_ready() {
        return;
    }
    #[cfg(feature = "tokio")]
    if let Ok(runtime) = tokio::runtime::Handle::try_current() {
        let mut task = Outlasting(Some(work), runtime.clone());
        runtime.spawn(std::future::poll_fn(move |cx| task.poll(cx)));
        return;
    }
    spawn_thread(work);
}

/// A task that moves to a thread if its runtime shuts down first.
#[cfg(feature = "tokio")]
struct Outlasting(Option<BoxFuture<'static, ()>>, tokio::runtime::Handle);

#[cfg(feature = "tokio")]
impl Outlasting {
    fn poll(&mut self, cx: &mut std::task::Context<'_>) -> std::task::Poll<()> {
        // Taken out for the poll, so that work which panics is not handed on.
        let Some(mut work) = self.0.take() else {
            return ().into();
        };
        let poll = work.as_mut().poll(cx);
        self.0 = poll.is_pending().then_some(work);
        poll
    }
}

#[cfg(feature = "tokio")]
impl Drop for Outlasting {
    fn drop(&mut self) {
        if let Some(mut work) = self.0.take() {
            let runtime = self.1.clone();
            spawn_thread(Box::pin(std::future::poll_fn(move |cx| {
                // In a stopped runtime I/O fails, where with none it would panic.
                let _entered = runtime.enter();
                work.as_mut().poll(cx)
            })));
        }
    }
}
