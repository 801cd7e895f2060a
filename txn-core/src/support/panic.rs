//! Keeping the panics of hooks, participants and observers from stopping the protocol.

use std::any::Any;
use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::{Pin, pin};
use std::task::{Context, Poll};

use super::executor::{BoxFuture, poll_and_clear};
use super::report::report_failure;
use super::{Error, ErrorKind};

pub(crate) type Panic = Box<dyn Any + Send>;

/// Calls foreign code, turning its panic into an error.
#[inline]
pub(crate) fn contain<R>(call: impl FnOnce() -> R) -> Result<R, Error> {
    catch_unwind(AssertUnwindSafe(call)).map_err(panicked)
}

pub(crate) fn panic_message(panic: &Panic) -> &str {
    (panic.downcast_ref::<&str>().copied())
        .or_else(|| panic.downcast_ref::<String>().map(String::as_str))
        .unwrap_or("no message")
}

#[cold]
fn panicked(panic: Panic) -> Error {
    let text = panic_message(&panic);
    Error::new(ErrorKind::Resource, format!("it panicked: {text}"))
}

/// Drops foreign values one by one.
pub(crate) fn discard<T>(values: impl IntoIterator<Item = T>) {
    let what = "the destructor of a hook or participant failed, and the outcome stands";
    for value in values {
        report_failure(contain(|| drop(value)), what);
    }
}

/// Polls `future`, and gives its panic in place of its result.
pub(crate) async fn catching<F: Future>(future: F) -> Result<F::Output, Panic> {
    let mut future = pin!(future);
    poll_fn(|cx| catch_unwind(AssertUnwindSafe(|| future.as_mut().poll(cx)))?.map(Ok)).await
}

/// [`contain`] for a call that gives a future, for that future, and for its destructor.
pub(crate) async fn contain_async<'a, R>(
    call: impl FnOnce() -> BoxFuture<'a, R>,
) -> Result<R, Error> {
    Contained(Some(contain(call)?)).await
}

struct Contained<'a, R>(Option<BoxFuture<'a, R>>);

impl<R> Future for Contained<'_, R> {
    type Output = Result<R, Error>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        contain(|| poll_and_clear(Pin::new(&mut self.0), cx))?.map(Ok)
    }
}

impl<R> Drop for Contained<'_, R> {
    fn drop(&mut self) {
        discard(self.0.take());
    }
}
