//! Tells a request that is stuck after its first answer from one whose server is merely slow.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::task::AtomicWaker;
use txn_core::adapter::sleep;

const STALL_LIMIT: Duration = Duration::from_secs(1);

/// Only the request has this waker, so its wakes are answers.
#[derive(Default)]
struct Answers {
    has_news: AtomicBool,
    task: AtomicWaker,
}

impl Wake for Answers {
    fn wake(self: Arc<Self>) {
        self.has_news.store(true, Ordering::Release);
        self.task.wake();
    }
}

/// Gives up on `request` if it has had an answer, and then nothing more for a while.
pub(crate) async fn unless_stalled<F: Future>(request: F) -> Option<F::Output> {
    let (mut request, answers) = (pin!(request), Arc::new(Answers::default()));
    let (waker, mut limit) = (Waker::from(Arc::clone(&answers)), None);
    poll_fn(|cx| {
        answers.task.register(cx.waker());
        let has_news = answers.has_news.swap(false, Ordering::AcqRel);
        if let Poll::Ready(output) = request.as_mut().poll(&mut Context::from_waker(&waker)) {
            return Poll::Ready(Some(output));
        }
        if has_news {
            limit = Some(sleep(STALL_LIMIT));
        }
        (limit.as_mut()).map_or(Poll::Pending, |it| it.poll_unpin(cx).map(|()| None))
    })
    .await
}
