//! The little of an async runtime that the protocol needs.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker, ready};
use std::thread::{self, Thread};

use pin_project_lite::pin_project;

/// A boxed future that can move between threads.
pub type BoxFuture<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;

/// Runs a future on this thread. One that never waits costs no allocation.
pub fn block_on<F: Future>(future: F) -> F::Output {
    struct Unpark {
        thread: Thread,
        /// The thread's own token will not do: any blocking call inside a poll may use it up.
        woken: AtomicBool,
    }

    impl Wake for Unpark {
        fn wake(self: Arc<Self>) {
            self.woken.store(true, Ordering::Release);
            self.thread.unpark();
        }
    }

    let mut future = pin!(future);
    if let Poll::Ready(output) = poll_once(future.as_mut()) {
        return output;
    }
    let unpark = Arc::new(Unpark {
        thread: thread::current(),
        woken: AtomicBool::new(false),
    });
    let waker = Waker::from(Arc::clone(&unpark));
    loop {
        if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return output;
        }
        while !unpark.woken.swap(false, Ordering::Acquire) {
            thread::park();
        }
    }
}

pub(crate) fn poll_once<F: Future + ?Sized>(future: Pin<&mut F>) -> Poll<F::Output> {
    future.poll(&mut Context::from_waker(Waker::noop()))
}

/// Polls the future in `slot`, and drops it as soon as it is done.
pub(crate) fn poll_and_clear<F: Future>(
    mut slot: Pin<&mut Option<F>>,
    cx: &mut Context<'_>,
) -> Poll<F::Output> {
    let Some(future) = slot.as_mut().as_pin_mut() else {
        polled_after_completion()
    };
    let poll = future.poll(cx);
    if poll.is_ready() {
        slot.set(None);
    }
    poll
}

#[cold]
pub(crate) fn polled_after_completion() -> ! {
    panic!("a future was polled after it had completed")
}

/// Something that is put in force on the thread around a piece of code.
pub(crate) trait Setting: Sized {
    fn enter<R>(&mut self, body: impl FnOnce() -> R) -> R;

    /// The future that it was around has returned.
    fn finish(&mut self) {}

    /// Has it in force for each poll of `future`, and for the drop.
    fn around<F>(self, future: F) -> Around<Self, F> {
        Around {
            setting: self,
            future: Some(future),
        }
    }
}

pin_project! {
    pub(crate) struct Around<S, F> where S: Setting {
        setting: S,
        #[pin]
        future: Option<F>,
    }

    impl<S, F> PinnedDrop for Around<S, F> where S: Setting {
        fn drop(this: Pin<&mut Self>) {
            let mut this = this.project();
            if this.future.is_some() {
                this.setting.enter(|| this.future.set(None));
            }
        }
    }
}

impl<S: Setting, F: Future> Future for Around<S, F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        let this = self.project();
        let output = ready!(this.setting.enter(|| poll_and_clear(this.future, cx)));
        this.setting.finish();
        Poll::Ready(output)
    }
}
