//! The async form's generic shell. It holds the body and its result; [`AsyncCall`] does the rest.

use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::pin::Pin;
use std::sync::{Mutex, PoisonError};
use std::task::{Context, Poll};

use pin_project_lite::pin_project;

use super::poll::AsyncCall;
use super::verdict::{Attempt, Verdict};
use super::vote::{CommitOn, Exit};
use crate::support::{FromError, Options};

pin_project! {
    /// The future of [`Scope::run_async`](crate::Scope::run_async).
    #[must_use = "futures do nothing unless polled"]
    pub struct ScopeFuture<F, C, M> where F: Future {
        // Dropped by `cancel`, and only if it is running. It comes first so that the compiler proves
        // this deep type `Send` at the top of a call chain, far from its recursion limit.
        call: ManuallyDrop<AsyncCall>,
        #[pin]
        body: Option<F>,
        held: Held<F::Output>,
        commit_on: C,
        marker: PhantomData<fn(M)>,
    }

    impl<F, C, M> PinnedDrop for ScopeFuture<F, C, M> where F: Future {
        fn drop(this: Pin<&mut Self>) {
            let mut this = this.project();
            if this.call.is_running() {
                this.call.cancel(&mut || this.body.set(None));
            }
        }
    }
}

impl<F: Future, C, M> ScopeFuture<F, C, M> {
    #[inline]
    pub(super) fn new(options: Options, commit_on: C, body: F) -> Self {
        ScopeFuture {
            body: Some(body),
            call: ManuallyDrop::new(AsyncCall::Unopened(options)),
            held: Held(ManuallyDrop::new(None)),
            commit_on,
            marker: PhantomData,
        }
    }
}

impl<T, E: FromError<M>, F: Future<Output = Result<T, E>>, C: CommitOn<E>, M> ScopeFuture<F, C, M> {
    #[inline]
    pub(crate) fn poll_attempt(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Attempt<T, E>> {
        let mut this = self.project();
        let mut result = None;
        let polled = this.call.poll(cx, &mut |cx| {
            let mut exit = Exit::Dropped;
            if let (Some(cx), Some(body)) = (cx, this.body.as_mut().as_pin_mut()) {
                let Poll::Ready(output) = body.poll(cx) else {
                    return Poll::Pending;
                };
                exit = Exit::of(&output, this.commit_on);
                result = Some(output);
            }
            this.body.set(None);
            Poll::Ready(exit)
        });
        conclude(polled, result, this.held)
    }
}

/// Apart, so that all functions with one return type share its code.
#[inline(never)]
fn conclude<T, E: FromError<M>, M>(
    polled: Poll<Verdict>,
    mut result: Option<Result<T, E>>,
    held: &mut Held<Result<T, E>>,
) -> Poll<Attempt<T, E>> {
    let Poll::Ready(verdict) = polled else {
        if let Some(result) = result {
            held.0 = ManuallyDrop::new(Some(Box::new(Mutex::new(result))));
        }
        return Poll::Pending;
    };
    if let Some(held) = held.0.take() {
        result = Some(held.into_inner().unwrap_or_else(PoisonError::into_inner));
    }
    Poll::Ready(verdict.apply(result))
}

/// The result while the commit is awaited. The box keeps the future small, and the mutex, which is
/// never locked, keeps it `Sync`.
struct Held<R>(ManuallyDrop<Option<Box<Mutex<R>>>>);

impl<R> Drop for Held<R> {
    // Or the destructor of `R` would be inlined into every annotated function.
    #[inline(never)]
    fn drop(&mut self) {
        self.0.take();
    }
}

impl<T, E, F, C, M> Future for ScopeFuture<F, C, M>
where
    F: Future<Output = Result<T, E>>,
    E: FromError<M>,
    C: CommitOn<E>,
{
    type Output = Result<T, E>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<T, E>> {
        self.poll_attempt(cx).map(|attempt| attempt.result)
    }
}

crate::__debug!(ScopeFuture<F: Future, C, M>);
