//! The user's work on a handle: a statement, or a loan of the connection.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use txn_core::adapter::{Loan, block_on};
use txn_core::participant::BoxFuture;
use txn_core::{OpenTransaction, Transaction};

use super::Database;
use crate::dialect::Fact;
use crate::driver::Driver;
use crate::slot::{Affinity, InsideHooks, Lease, Request, State, Step};
use crate::support::job::{ABANDONED, CUT, WITHHELD};
use crate::support::{Job, Output, Running, Runtime, boxed, error};

/// How long rows that nobody needs are read, which saves the connection if they end by then.
const DRAIN_LIMIT: Duration = Duration::from_millis(500);
/// The next waits for its answer, and so for all of theirs.
const MOST_DEFERRED: usize = 128;

/// One piece of the user's SQL for an async driver, from [`Database::statement`].
#[must_use = "a statement does nothing until it is run"]
pub struct Statement<D: Driver> {
    database: Database<D>,
    request: Request,
}

impl<D: Driver> Database<D> {
    /// A statement of the calling code. Call it when your future is first polled, and pass what
    /// [`Transaction::current`] was when it was made. A future that escapes then fails, and does not
    /// autocommit.
    pub fn statement(&self, made_in: Option<Transaction>, sql: &str) -> Statement<D> {
        let (mut request, dialect) = (self.request(made_in), self.primary().dialect);
        request.script = dialect.read(sql);
        if request.sandbox.is_some() {
            request.script.inspect(dialect, sql, InsideHooks::any());
        }
        let database = self.clone();
        Statement { database, request }
    }

    /// Lends the calling code's connection to it, for a blocking driver.
    pub fn lend_blocking(&self) -> Result<Lease<D>, D::Error> {
        let mut request = self.request(None);
        request.script.is_loan = true;
        let own = match self.0.hooks.is_empty() {
            true => None,
            false => block_on(boxed(|| self.apply_hooks(&mut request)))?,
        };
        let (mut lease, _) = block_on(self.lease(&request))?;
        lease.afterwards = request.hook_claim.map(|it| Box::new(it) as _);
        own.into_iter().for_each(|it| lease.commit_on_drop(it));
        lease.lend(Some(Loan::start()));
        Ok(lease)
    }

    /// Lends the calling code's connection to it, for an async driver.
    pub fn lend(&self) -> impl Future<Output = Result<Lease<D>, D::Error>> + Send + use<D> {
        let (database, made_in) = (self.clone(), Transaction::current());
        async move {
            let mut request = database.request(made_in);
            request.script.is_loan = true;
            if !database.0.hooks.is_empty() {
                boxed(|| database.apply_hooks(&mut request)).await?;
            }
            let mut running =
                Running::new(Runtime::current(D::BLOCKING), D::wrap, |job| async move {
                    request.job = Some(job);
                    let (mut lease, _) = database.lease(&request).await?;
                    lease.afterwards = request.hook_claim.map(|it| Box::new(it) as _);
                    // It counts as lent while it waits to be picked up.
                    lease.lend(None);
                    Ok(lease)
                });
            (running.result().await).inspect(|lease| lease.lend(Some(Loan::start())))
        }
    }
}

impl<D: Driver> Statement<D> {
    /// Lets it be on the wire beside others of its scope, if the driver can
    /// [`duplicate`](Driver::duplicate) a connection. It must not wait for its caller.
    pub fn overlapping(mut self) -> Statement<D> {
        // It is sent before the outcome of those ahead is known. That is safe only if none of them
        // can end the transaction, by failing or by its text, and so let it autocommit.
        let errors_abort = self.database.primary().dialect.quirks().errors_abort;
        let it = &mut self.request;
        it.may_overlap = errors_abort
            && it.transaction.is_some()
            && it.sandbox.is_none()
            && !it.script.is_unsure;
        self
    }

    /// For one that cannot autocommit, because it takes several exchanges or the driver would miss
    /// a failed commit. If the caller has no transaction, it gets one of its own.
    pub fn in_transaction(mut self) -> Statement<D> {
        self.request.needs_transaction = self.request.transaction.is_none();
        self
    }

    /// Has it use the connection that `affinity` keeps, unless it has one already through its
    /// transaction or `#[db_connection]`.
    pub fn with_affinity(mut self, affinity: Option<Affinity>) -> Statement<D> {
        self.request.affinity = affinity;
        self
    }

    /// Has `send` run it on the connection, once that is ready.
    pub async fn run<T: Send + 'static>(
        self,
        send: impl FnOnce(&mut D::Connection) -> BoxFuture<'_, Result<T, D::Error>> + Send + 'static,
    ) -> Result<T, D::Error> {
        let mut running = self.start(|connection, _| send(connection)).await?;
        running.result().await
    }

    /// [`run`](Self::run) for one that has results before its last.
    pub async fn start<T: Send + 'static>(
        self,
        send: impl FnOnce(&mut D::Connection, Output<T, D::Error>) -> BoxFuture<'_, Result<T, D::Error>>
        + Send
        + 'static,
    ) -> Result<Running<T, D::Error>, D::Error> {
        let (database, mut request) = (self.database, self.request);
        // A transaction that is begun for this statement alone.
        let mut own = None;
        if request.needs_transaction || !database.0.hooks.is_empty() {
            own = (boxed(|| database.apply_hooks(&mut request)).await?).map(Box::new);
        }
        let runtime = Runtime::current(D::BLOCKING);
        Ok(Running::new(runtime, D::wrap, |job| async move {
            request.job = Some(job.clone());
            let (mut lease, users) = database.lease(&request).await?;
            let script = request.script;
            let is_lone = request.transaction.is_none() || own.is_some();
            let is_shared = request.kept.is_some() || request.sandbox.is_some();
            let is_expendable = is_lone && script.is_query && !script.writes_rows && !is_shared;
            let output = Output {
                job: Arc::clone(&job),
                byte_limit: database.0.stream_limit,
                may_commit: request.transaction.is_none() && script.writes_rows,
                drain_limit: match database.primary().dialect.is_server() {
                    true => is_expendable.then_some(DRAIN_LIMIT),
                    // A server has the whole answer on its way, but SQLite would go on computing it.
                    false => Some(Duration::ZERO),
                },
                keeper: request.affinity.take().map(|it| Arc::downgrade(&it.0) as _),
                // A dependent's runtime may stop before the answer comes.
                may_defer: request.may_overlap
                    && users <= MOST_DEFERRED
                    && request.transaction.iter().all(|it| !it.has_dependents()),
                hook_claim: request.hook_claim.take().filter(|_| request.may_overlap),
                queued: 0,
                abandoned_at: None,
            };
            // A caller that stops at the first row must not take it for a commit.
            if is_lone && script.writes_rows {
                job.mark(WITHHELD);
            }
            if job.is(ABANDONED) {
                lease.in_flight = false;
                return Err(D::wrap(error::ended()));
            }
            let result = send(lease.connection_mut(), output).await;
            lease.in_flight = false;
            if result.is_ok() && !is_lone {
                return result;
            }
            let result = boxed(|| lease.conclude_statement(&request, result, own)).await;
            if result.is_err() && job.is(WITHHELD) {
                job.clear();
            }
            result
        }))
    }
}

impl<D: Driver> Lease<D> {
    /// Records a failure, or lets the result of a lone statement through once its work is committed.
    async fn conclude_statement<T>(
        mut self,
        request: &Request,
        result: Result<T, D::Error>,
        own: Option<Box<OpenTransaction>>,
    ) -> Result<T, D::Error> {
        let (slot, scope) = (Arc::clone(&self.slot), request.transaction.as_ref());
        let is_aftermath = |error: &_| slot.says(error, Fact::Aftermath);
        let mut result = match (result, scope, &request.job) {
            (Err(error), _, Some(job)) if job.is(CUT) => Err(self.cut_short(request, job, error)),
            (Err(error), Some(scope), _) if request.may_overlap && is_aftermath(&error) => {
                return Err(self.first_failure(scope, error).await);
            }
            (result, ..) => result.map_err(|error| self.failed(scope, error)),
        };
        let may_have_begun = request.script.is_unsure && !request.script.starts_with_begin;
        if let Some(host) = slot.route.host.as_ref().filter(|_| scope.is_none()) {
            let _failed_the_test = host.step(&mut self, Step::Commit).await;
        // On a kept connection the next statement finds out.
        } else if result.is_ok() && request.is_unscoped() && may_have_begun {
            match self.is_in_transaction().await {
                Ok(false) => {}
                Ok(true) => result = Err(D::wrap(error::left_open_by_script())),
                Err(_) => result = Err(D::wrap(error::unjudged())),
            }
        }
        drop(self);
        match own {
            Some(own) if result.is_ok() => own.commit_async().await.map_err(D::wrap).and(result),
            Some(own) => own.rollback_async().map(|()| result).await,
            None => result,
        }
    }

    /// For a statement that was told to stop before its last row, with `error`.
    fn cut_short(&mut self, request: &Request, job: &Job, error: D::Error) -> D::Error {
        let is_server = self.slot.dialect().is_server();
        // A server has the rest on its way, and only closing the connection stops that.
        self.in_flight = is_server;
        match (&request.transaction, txn_core::Error::find(&error)) {
            // It may yet fail.
            (Some(scope), _) if !is_server && job.is(ABANDONED) => {
                self.slot.lock().doubt(scope, None)
            }
            (Some(_), Some(cause)) => drop(self.slot.fail(cause.clone())),
            _ => {}
        }
        error
    }

    /// `error` says only that another statement has failed. Gives one that says how, though that other
    /// statement may not have read its own answer yet.
    async fn first_failure(self, scope: &Transaction, error: D::Error) -> D::Error {
        let slot = Arc::clone(&self.slot);
        slot.lock().doubt(scope, Some(&D::describe(&error)));
        drop(self);
        let is_known = |it: &State| !it.is_sound() || it.history.first_error.is_some();
        (slot.when(|it| is_known(it) || it.jobs().next().is_none())).await;
        let first_error = slot.lock().history.first_error.clone();
        let cause = slot.check().and_then(|()| scope.check()).err();
        (cause.or(first_error.map(error::aftermath))).map_or(error, D::wrap)
    }
}

txn_core::__debug!(Statement<D: Driver>);
