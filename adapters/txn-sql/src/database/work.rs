//! The user's work on a handle: a statement, or a loan of the connection.

use std::sync::Arc;

use futures_util::FutureExt;
use txn_core::adapter::block_on;
use txn_core::{OpenTransaction, Transaction};

use super::Database;
use crate::branch::{InsideHooks, Lease};
use crate::connection::{Caller, Purpose, Request, Session};
use crate::dialect::Script;
use crate::driver::Driver;
use crate::support::{Output, Running, Runtime, boxed, error};

/// How the adapter sends a piece of work.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Manner {
    Alone,
    Overlapping,
    InTransaction,
}

impl<D: Driver> Database<D> {
    /// Lends the calling code's connection to it, for a blocking driver.
    pub fn lend_blocking(&self) -> Result<Lease<D>, D::Error> {
        let (mut caller, purpose) = (self.adopt(Caller::current()), Purpose::Loan);
        let own = match self.0.hooks.is_empty() {
            true => None,
            false => block_on(boxed(|| self.apply_hooks(&mut caller, purpose)))?,
        };
        let job = None;
        let mut lease = block_on(self.lease(&Request {
            caller,
            purpose,
            job,
            may_overlap: false,
        }))?;
        own.into_iter().for_each(|it| lease.commit_on_drop(it));
        lease.hand_over();
        Ok(lease)
    }

    /// Lends the calling code's connection to it, for an async driver.
    pub fn lend(&self) -> impl Future<Output = Result<Lease<D>, D::Error>> + Send + use<D> {
        self.clone().lend_for(Transaction::current())
    }

    async fn lend_for(self, made_in: Option<Transaction>) -> Result<Lease<D>, D::Error> {
        let hand_over = |lease: Lease<D>, output: Output<_>| async move {
            // It counts as lent while it waits to be picked up.
            lease.turn.lend(None);
            output.put(Ok(lease));
        };
        let caller = self.adopt(Caller::polling(made_in));
        let mut running = self.start(caller, Purpose::Loan, Manner::Alone, hand_over);
        let lease =
            (running.next().await).unwrap_or_else(|| Err(D::wrap(error::connection_lost())))?;
        lease.hand_over();
        Ok(lease)
    }

    /// Runs one piece of the user's `sql` for an async driver. `send` gets the connection once it
    /// is ready, runs the statement, and calls [`Lease::finish`].
    pub fn statement<T, F>(
        &self,
        caller: Caller,
        sql: &str,
        send: impl FnOnce(Lease<D>, Output<Result<T, D::Error>>) -> F + Send + 'static,
    ) -> Running<Result<T, D::Error>>
    where
        T: Send + 'static,
        F: Future<Output = ()> + Send + 'static,
    {
        self.start_statement(caller, sql, Manner::Alone, send)
    }

    /// [`statement`](Self::statement) for one that may be on the wire beside others of its scope, if
    /// the driver has [`overlap`](Driver::overlap). `send` must not wait for the caller, and its
    /// handle to the connection is not the only one.
    pub fn overlapping_statement<T, F>(
        &self,
        caller: Caller,
        sql: &str,
        send: impl FnOnce(Lease<D>, Output<Result<T, D::Error>>) -> F + Send + 'static,
    ) -> Running<Result<T, D::Error>>
    where
        T: Send + 'static,
        F: Future<Output = ()> + Send + 'static,
    {
        self.start_statement(caller, sql, Manner::Overlapping, send)
    }

    /// [`statement`](Self::statement) for one that cannot autocommit, because it takes several
    /// exchanges or the driver would miss a failed commit. If the caller has no transaction it gets
    /// one of its own, which commits unless the last result is an error.
    pub fn statement_in_transaction<T, F>(
        &self,
        caller: Caller,
        sql: &str,
        send: impl FnOnce(Lease<D>, Output<Result<T, D::Error>>) -> F + Send + 'static,
    ) -> Running<Result<T, D::Error>>
    where
        T: Send + 'static,
        F: Future<Output = ()> + Send + 'static,
    {
        self.start_statement(caller, sql, Manner::InTransaction, send)
    }

    fn start_statement<T, F>(
        &self,
        caller: Caller,
        sql: &str,
        manner: Manner,
        send: impl FnOnce(Lease<D>, Output<Result<T, D::Error>>) -> F + Send + 'static,
    ) -> Running<Result<T, D::Error>>
    where
        T: Send + 'static,
        F: Future<Output = ()> + Send + 'static,
    {
        let (caller, dialect) = (self.adopt(caller), self.primary().dialect);
        let mut script = dialect.read(sql);
        if caller.sandbox.is_some() {
            script.inspect(dialect, sql, InsideHooks::any());
        }
        self.start(caller, Purpose::Statement(script), manner, send)
    }

    fn start<T, F>(
        &self,
        mut caller: Caller,
        purpose: Purpose,
        manner: Manner,
        work: impl FnOnce(Lease<D>, Output<Result<T, D::Error>>) -> F + Send + 'static,
    ) -> Running<Result<T, D::Error>>
    where
        T: Send + 'static,
        F: Future<Output = ()> + Send + 'static,
    {
        let database = self.clone();
        let lacks_transaction = manner == Manner::InTransaction && caller.transaction.is_none();
        if self.0.hooks.is_empty() && !lacks_transaction {
            return database.start_job(caller, purpose, manner, None, work);
        }
        Running::after(boxed(|| async move {
            match database.apply_hooks(&mut caller, purpose).await {
                Ok(own) => database.start_job(caller, purpose, manner, own.map(Box::new), work),
                Err(error) => Running::new(Runtime::current(D::BLOCKING), |output| async move {
                    output.put(Err(error));
                }),
            }
        }))
    }

    /// `own` is a transaction that was begun for this statement alone.
    fn start_job<T, F>(
        self,
        caller: Caller,
        purpose: Purpose,
        manner: Manner,
        own: Option<Box<OpenTransaction>>,
        work: impl FnOnce(Lease<D>, Output<Result<T, D::Error>>) -> F + Send + 'static,
    ) -> Running<Result<T, D::Error>>
    where
        T: Send + 'static,
        F: Future<Output = ()> + Send + 'static,
    {
        Running::new(Runtime::current(D::BLOCKING), |output| async move {
            // On a kept connection the next statement finds out.
            let may_stay_open = caller.is_unscoped()
                && matches!(purpose, Purpose::Statement(it) if it.is_unsure && !it.starts_with_begin);
            let lone_script = match purpose {
                Purpose::Statement(it) if caller.transaction.is_none() || own.is_some() => it,
                _ => Script::default(),
            };
            let job = Some(output.control());
            let mut lease = match self
                .lease(&Request {
                    caller,
                    purpose,
                    job,
                    may_overlap: manner == Manner::Overlapping && own.is_none(),
                })
                .await
            {
                Ok(lease) if output.is_abandoned() => return drop(lease.finish(Ok(()))),
                Ok(lease) => lease,
                Err(error) => return output.put(Err(error)),
            };
            lease.stream_limit = self.0.stream_limit;
            output.limit_bytes(lease.stream_limit);
            // A caller that stops at the first row must not take it for a commit.
            let withheld = lone_script.writes_rows.then(|| output.withhold());
            if lone_script.is_query && !lone_script.writes_rows {
                // The lease holds the session, and with `own` so do its branch and `unconfirmed`.
                let own_holds = if own.is_some() { 3 } else { 1 };
                output.mark_expendable(Arc::downgrade(&lease.turn.session) as _, own_holds);
            }
            let unconfirmed = (may_stay_open || own.is_some())
                .then(|| (Arc::clone(&lease.turn.session), output.hold_last()));
            let overlapping = lease.overlaps_in().map(|it| (it, output.hold_last()));
            work(lease, output).await;
            if let Some(((branch, transaction), output)) = overlapping {
                let result = match output.take_held() {
                    Some(Err(it)) => Err(boxed(|| branch.first_failure(&transaction, it)).await),
                    Some(result) => result,
                    None => return,
                };
                // The connection goes back to its pool with the last of these.
                drop((branch, transaction));
                return output.put(result);
            }
            if let Some((session, output)) = unconfirmed {
                boxed(|| confirm(session, own, output)).await;
            }
            withheld.inspect(|it| it.release(Result::is_err));
        })
    }

    async fn lease(&self, request: &Request) -> Result<Lease<D>, D::Error> {
        match self.sandbox_of(&request.caller).map_err(D::wrap)? {
            Some(it) => boxed(|| async { self.route_in(it).await?.lease(request).await }).await,
            None => self.0.route.lease(request).await,
        }
    }
}

/// Lets the last result of a statement outside any scope through, once its work is committed.
async fn confirm<D: Driver, T: Send + 'static>(
    session: Arc<Session<D>>,
    own: Option<Box<OpenTransaction>>,
    output: Output<Result<T, D::Error>>,
) {
    let result = output.take_held();
    let committed = match (own, result.as_ref().map(Result::is_ok)) {
        (Some(own), Some(false)) => own.rollback_async().map(Ok).await,
        (Some(own), _) => own.commit_async().await,
        (None, Some(true)) => Arc::clone(&session).confirm_commit().await,
        (None, _) => Ok(()),
    };
    drop(session);
    if let Some(result) = result {
        output.put(committed.map_err(D::wrap).and(result));
    }
}
