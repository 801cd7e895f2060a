//! The life of an async scope, which is current for each poll of its body and for the drop.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::pin::Pin;
use std::sync::{Mutex, PoisonError};
use std::task::{Context, Poll, ready};

use super::ambient::{self, Ambient};
use super::context;
use super::ending::{EndingFuture, Left};
use super::entered::Entered;
use super::quick::Quick;
use super::verdict::Verdict;
use super::vote::Exit;
use crate::support::{Error, Mode, Options, Panic, Setting, polled_after_completion};

/// Polls the body and drops it if it is done. With no context, only drops it.
type Body<'a> = &'a mut dyn FnMut(Option<&mut Context<'_>>) -> Poll<Exit>;

const HELD_ACROSS_AWAIT: &str = "was held across an await, so its work was rolled back; in async \
    code use `#[transactional]` or `Scope::run_async`, not a `TransactionScope`";

// A tag of its own is cheaper to read than one that is folded into a field.
#[repr(u8)]
pub(super) enum AsyncCall {
    Unopened(Options),
    Parked(Entered),
    /// With the body's panic, to be resumed after the rollback.
    Ending(EndingFuture, Mutex<Option<Panic>>),
    Done,
}

impl AsyncCall {
    #[inline]
    pub fn is_running(&self) -> bool {
        matches!(self, Self::Parked(_) | Self::Ending(..))
    }

    // Inlined into every annotated function, it would cost their release builds more than it saves.
    #[inline(never)]
    pub fn poll(&mut self, cx: &mut Context<'_>, body: Body<'_>) -> Poll<Verdict> {
        let Some(quick) = self.enter_quickly() else {
            return self.poll_in_full(cx, body);
        };
        match catch_unwind(AssertUnwindSafe(|| body(Some(cx)))) {
            Ok(Poll::Ready(exit)) if quick.leave(exit) => Poll::Ready(Verdict::STANDS),
            caught => self.after_poll(quick.into_entered(), caught, cx, body),
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn enter_quickly(&mut self) -> Option<Quick> {
        let Self::Unopened(options) = &*self else {
            return None;
        };
        let quick = Quick::enter(options, true)?;
        // Options have no destructor, and an assignment would call the one of `Self`.
        std::mem::forget(std::mem::replace(self, Self::Done));
        Some(quick)
    }

    #[inline(never)]
    fn poll_in_full(&mut self, cx: &mut Context<'_>, body: Body<'_>) -> Poll<Verdict> {
        let mut drop_body = || _ = body(None);
        let entered = match *self {
            Self::Unopened(options) if options.mode == Mode::Disabled => {
                return body(Some(cx)).map(|_| Verdict::STANDS);
            }
            Self::Unopened(options) => {
                *self = Self::Done;
                ambient::with(|ambient| Entered::enter(ambient, &options, true))
                    .inspect_err(|_| drop_body())
            }
            Self::Parked(_) => ambient::with(|ambient| self.resume(ambient, &mut drop_body)),
            Self::Ending(..) => return self.poll_ending(cx),
            Self::Done => polled_after_completion(),
        };
        let scope = match entered {
            Ok(scope) => scope,
            Err(refusal) => return Poll::Ready(Verdict::new(Some(refusal))),
        };
        let timed_out =
            (scope.timeout.as_ref()).is_some_and(|own| own.poll_expiry(cx.waker()).is_ready());
        let caught = catch_unwind(AssertUnwindSafe(|| body((!timed_out).then_some(cx))));
        self.after_poll(scope, caught, cx, body)
    }

    /// Parks the scope, or ends it.
    #[inline(never)]
    fn after_poll(
        &mut self,
        mut scope: Entered,
        mut caught: Result<Poll<Exit>, Panic>,
        cx: &mut Context<'_>,
        body: Body<'_>,
    ) -> Poll<Verdict> {
        let mut fault = None;
        if matches!(caught, Ok(Poll::Pending)) {
            fault = ambient::with(|ambient| ambient.unwind_guards(HELD_ACROSS_AWAIT));
            if fault.is_none() {
                ambient::with(|ambient| scope.park(ambient));
                ambient::with(Ambient::end_abandoned_guards);
                *self = Self::Parked(scope);
                return Poll::Pending;
            }
        }
        if !matches!(caught, Ok(Poll::Ready(_))) {
            caught = caught.and(catch_unwind(AssertUnwindSafe(|| body(None))));
        }
        let exit = match caught {
            Ok(Poll::Ready(exit)) => exit,
            _ => Exit::Panicked,
        };
        match ambient::with(|ambient| scope.leave(ambient, exit, fault)) {
            Left::Done(verdict) => Poll::Ready(verdict.unless_panicked(caught.err())),
            Left::Ending(ending) => {
                *self = Self::Ending(ending.start(), Mutex::new(caught.err()));
                self.poll_ending(cx)
            }
        }
    }

    fn poll_ending(&mut self, cx: &mut Context<'_>) -> Poll<Verdict> {
        let Self::Ending(ending, panic) = self else {
            polled_after_completion()
        };
        let verdict = ready!(Pin::new(ending).poll(cx));
        let panic = (panic.get_mut().unwrap_or_else(PoisonError::into_inner)).take();
        *self = Self::Done;
        Poll::Ready(verdict.unless_panicked(panic))
    }

    /// Makes a parked scope current, or drops its body where it can do no work.
    fn resume(&mut self, ambient: &Ambient, drop_body: &mut dyn FnMut()) -> Result<Entered, Error> {
        let Self::Parked(mut scope) = std::mem::replace(self, Self::Done) else {
            polled_after_completion()
        };
        let Err(error) = scope.resume(ambient) else {
            return Ok(scope);
        };
        context::Context::dead_end(scope.saved.frame().site, error.clone()).enter(drop_body);
        Err(error)
    }

    /// Drops the body inside its scope and rolls back, or leaves the ending to the background.
    pub fn cancel(&mut self, drop_body: &mut dyn FnMut()) {
        if !matches!(self, Self::Parked(_)) {
            *self = Self::Done;
            return;
        }
        ambient::with(|ambient| {
            let Ok(scope) = self.resume(ambient, drop_body) else {
                return;
            };
            let dropped = catch_unwind(AssertUnwindSafe(drop_body));
            scope.leave(ambient, Exit::Dropped, None).detach();
            if let Err(panic) = dropped {
                resume_unwind(panic);
            }
        });
    }
}
