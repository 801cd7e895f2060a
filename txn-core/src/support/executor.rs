//! The little of an async runtime that the protocol needs.

use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker, ready};

use pin_project_lite::pin_project;

/// A boxed future that can move between threads.
pub type BoxFuture<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;

/// Runs a future on this thread. One that never waits costs no allocation.
pub fn block_on<F: Future>(future: F) -> F::Output {
    let mut future = pin!(future);
    match poll_once(future.as_mut()) {
        Poll::Ready(output) => output,
        Poll::Pending => pollster::block_on(future),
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
