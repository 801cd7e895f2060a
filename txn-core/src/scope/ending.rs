//! Runs the [`commit`](crate::commit) protocol and the after-hooks, each with the right ambient state.

use std::pin::Pin;
use std::sync::{Arc, Mutex, PoisonError};
use std::task::{self, Poll};

use super::ambient::{self, Ambient};
use super::context::{Context, Locals};
use super::hooks::run_after;
use super::verdict::Verdict;
use crate::commit::Commit;
use crate::commit::level::{self, Picks};
use crate::participant::member::Member;
use crate::state::{Phase, ROOT, Shared, Timeout, Transaction, Undone, When};
use crate::support::{
    BoxFuture, Error, ErrorKind, Setting, Site, background, block_on, discard,
    polled_after_completion,
};

/// A scope whose body is over.
#[must_use]
pub(super) enum Left {
    Done(Verdict),
    Ending(Ending),
}

impl Left {
    #[inline]
    pub fn wait(self) -> Verdict {
        match self {
            Left::Done(verdict) => verdict,
            Left::Ending(ending) => ending.wait(),
        }
    }

    /// Finishes without blocking, for a future that is being dropped.
    pub fn detach(self) {
        match self {
            Left::Done(verdict) => verdict.discard(),
            Left::Ending(ending) => detach(async { ending.run().await.discard() }),
        }
    }
}

fn detach(work: impl Future<Output = ()> + Send + 'static) {
    background::detach(Box::pin(Locals::current().around(work)));
}

/// A root or `nested` scope that has work to commit or roll back.
pub(super) struct Ending {
    /// As seen from inside that scope.
    pub scope: Transaction,
    pub is_async: bool,
    pub wants_commit: bool,
    /// Replaces the body's result.
    pub fault: Option<Error>,
    pub timeout: Option<Box<Timeout>>,
}

impl Ending {
    #[inline(never)]
    pub fn wait(self) -> Verdict {
        block_on(self.run())
    }

    pub fn start(self) -> EndingFuture {
        EndingFuture {
            scope: self.scope.clone(),
            protocol: Mutex::new(Some(Box::pin(self.run()))),
        }
    }

    async fn run(self) -> Verdict {
        let (shared, is_root) = (&self.scope.shared, self.scope.level == ROOT);
        let result = if is_root {
            let context = Context::joined(self.scope.clone(), self.is_async);
            context.around(end_root(shared, self.wants_commit)).await
        } else {
            // Boxed, so that a root's commit does not carry its size.
            Box::pin(self.end_nested()).await
        };
        let error = match result {
            Ok(()) if self.wants_commit => return Verdict::STANDS,
            Err(error) if error.kind() == ErrorKind::InDoubt => Some(error),
            result => (self.timeout.and_then(|own| own.recorded_expiry()))
                .or(self.fault)
                .or(result.err()),
        };
        match is_root {
            true => Verdict::rolled_back(shared, error),
            false => Verdict::new(error),
        }
    }

    /// A sync scope never waits for an async participant or hook, which may need the very thread
    /// that the wait would block.
    async fn end_nested(&self) -> Result<(), Error> {
        let (shared, id, site) = (&self.scope.shared, self.scope.level, self.scope.site);
        let can_await: Picks = match self.is_async {
            true => |_| true,
            false => |member| !member.is_async(),
        };
        let mut result = Ok(());
        if self.wants_commit {
            result = level::release(&self.scope, can_await).await;
            if result.is_ok() {
                return result;
            }
        }
        let mut undone = shared.undo_level(id);
        shared.outlast_interrupts();
        let later = (!self.is_async && shared.header.is_async).then(|| Undone {
            members: undone.members.extract_if(.., |it| it.is_async()).collect(),
            hooks: undone.hooks.extract_if(.., |it| it.is_async()).collect(),
        });
        tell_undone(shared, site, undone, can_await).await;
        if let Some(later) = later {
            let shared = Arc::clone(shared);
            detach(async move { tell_undone(&shared, site, later, Member::is_async).await });
        }
        result
    }
}

async fn tell_undone(shared: &Shared, site: Site, undone: Undone, flushes: Picks) {
    let roll_back = level::roll_back(shared, undone.members, flushes);
    Context::without(site).around(roll_back).await;
    run_after(undone.hooks, When::AfterRollback).await;
}

/// Ends the ambient transaction. It stays ambient until it is decided, so that late work is refused
/// and not autocommitted. The error is why a wanted commit failed, or that the outcome is in doubt.
pub(super) async fn end_root(shared: &Arc<Shared>, wants_commit: bool) -> Result<(), Error> {
    let tidy = || ambient::with(Ambient::doom_for_open_guards);
    let mut commit = Commit::new(shared);
    let mut decided = match wants_commit {
        true => Some(commit.decide(tidy).await),
        false => None,
    };
    tidy();
    ambient::with(Ambient::step_out_of_transaction);
    if let Some(Err(doubt)) = &decided
        && doubt.kind() == ErrorKind::InDoubt
    {
        decided = Some(Box::pin(ask_witness(shared, doubt.clone())).await);
    }
    let result = commit.announce(decided).await;
    if !commit.after_hooks.is_empty() {
        let hooks = commit.after_hooks.drain(..).flatten();
        match commit.outcome {
            Phase::Committed => Box::pin(run_after(hooks, When::AfterCommit)).await,
            Phase::RolledBack => Box::pin(run_after(hooks, When::AfterRollback)).await,
            _ => discard(hooks),
        }
    }
    result
}

/// It comes before anyone hears the outcome, so that hooks and participants get the true one.
async fn ask_witness(shared: &Shared, doubt: Error) -> Result<(), Error> {
    // No witness can speak for a transaction that has ended in parts.
    let witness = shared.update(|state| state.witness.take().filter(|_| state.breach.is_none()));
    let Some(witness) = witness else {
        return Err(doubt);
    };
    match Context::without(shared.header.root).around(witness).await {
        Some(true) => Ok(()),
        Some(false) => {
            let cause = std::error::Error::source(&doubt)
                .map_or_else(|| doubt.to_string(), ToString::to_string);
            Err(Error::with_cause(
                ErrorKind::Aborted,
                "the commit did not happen",
                cause,
            ))
        }
        None => Err(doubt),
    }
}

/// An ending that an async caller waits for. Dropping it stops the commit if that is not too late,
/// and lets the protocol run to its end in the background either way.
pub(super) struct EndingFuture {
    scope: Transaction,
    /// The mutex is never locked. It keeps the future `Sync`.
    protocol: Mutex<Option<BoxFuture<'static, Verdict>>>,
}

impl EndingFuture {
    fn protocol(&mut self) -> &mut Option<BoxFuture<'static, Verdict>> {
        (self.protocol.get_mut()).unwrap_or_else(PoisonError::into_inner)
    }
}

impl Future for EndingFuture {
    type Output = Verdict;

    fn poll(mut self: Pin<&mut Self>, cx: &mut task::Context<'_>) -> Poll<Verdict> {
        // Taken out for the poll, so that a protocol which panics is not handed on.
        let mut protocol = (self.protocol().take()).unwrap_or_else(|| polled_after_completion());
        let poll = protocol.as_mut().poll(cx);
        *self.protocol() = poll.is_pending().then_some(protocol);
        poll
    }
}

impl Drop for EndingFuture {
    fn drop(&mut self) {
        if let Some(protocol) = self.protocol().take() {
            let doom = Error::doomed(self.scope.site, "was dropped before it finished", None);
            self.scope.shared.doom(self.scope.level, doom);
            detach(async { protocol.await.discard() });
        }
    }
}
