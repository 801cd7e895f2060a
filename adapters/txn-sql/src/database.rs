//! The core of an adapter's handle: from a caller to the connection that it should use.

use std::any::{Any, TypeId};
use std::collections::BTreeMap;
use std::future::Future;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use txn_core::adapter;
use txn_core::testing::Sandbox;
use txn_core::{Error, ErrorKind, Isolation, Transaction};

use crate::branch::{self, Branch};
use crate::pool::Pool;
use crate::request::{Purpose, Request};
use crate::runtime::{Runtime, boxed};
use crate::sandbox::{self, Origin, Stage};
use crate::session::{Holder, Session};
use crate::{Caller, Dialect, Driver, Lease, Output, Running, error};

/// One database, reached through one pool. Clones are cheap, and are the same resource.
pub struct Database<D: Driver> {
    primary: Arc<Pool<D>>,
    replica: Option<Arc<Pool<D>>>,
    strict: bool,
    pub(crate) without_xa: bool,
    stream_limit: usize,
    origin: Option<Origin>,
}

const DEFAULT_STREAM_LIMIT: usize = 256 << 20;

type AnyPool = Weak<dyn Any + Send + Sync>;

static POOLS: Mutex<BTreeMap<(TypeId, String), AnyPool>> = Mutex::new(BTreeMap::new());

impl<D: Driver> Database<D> {
    /// A new resource.
    pub fn new(driver: D) -> Database<D> {
        Database::on(Arc::new(Pool::new(driver)))
    }

    /// The resource that is already open under `key`, or else a new one on `driver`. This is how
    /// two handles to one pool come to share a connection.
    pub fn shared(key: String, driver: D) -> Database<D> {
        let key = (TypeId::of::<D>(), key);
        let fresh = Arc::new(Pool::new(driver));
        let mut pools = POOLS.lock();
        pools.retain(|_, pool| pool.strong_count() > 0);
        let known = (pools.get(&key).and_then(Weak::upgrade)).and_then(|pool| pool.downcast().ok());
        Database::on(known.unwrap_or_else(|| {
            pools.insert(key, Arc::downgrade(&fresh) as AnyPool);
            Arc::clone(&fresh)
        }))
    }

    fn on(primary: Arc<Pool<D>>) -> Database<D> {
        Database {
            primary,
            replica: None,
            strict: false,
            without_xa: false,
            stream_limit: DEFAULT_STREAM_LIMIT,
            origin: Origin::current(),
        }
    }

    /// Refuses work outside a transaction, instead of autocommitting it.
    #[must_use]
    pub fn strict(self) -> Database<D> {
        Database {
            strict: true,
            ..self
        }
    }

    /// On MySQL, begins transactions without XA. Other databases are not affected.
    #[must_use]
    pub fn without_xa(self) -> Database<D> {
        Database {
            without_xa: self.primary.dialect == Dialect::MySql,
            ..self
        }
    }

    /// Sets how many bytes of a statement's results may wait in memory.
    #[must_use]
    pub fn with_stream_limit(self, stream_limit: usize) -> Database<D> {
        Database {
            stream_limit,
            ..self
        }
    }

    /// Sends `read_only` transactions to `replica`.
    #[must_use]
    pub fn with_replica(self, replica: Database<D>) -> Database<D> {
        let replica = Some(replica.primary);
        Database { replica, ..self }
    }

    /// Whether the calling code may use the pool directly, as it would without this handle.
    pub fn is_bypassable(&self) -> bool {
        !self.strict && Caller::current().is_unscoped() && self.check_not_escaping().is_ok()
    }

    fn check_not_escaping(&self) -> Result<(), Error> {
        (self.origin.as_ref()).map_or(Ok(()), |origin| origin.check(&self.primary.resource))
    }

    pub(crate) fn primary(&self) -> &Arc<Pool<D>> {
        &self.primary
    }

    /// Gives `transaction` a branch here, which takes no connection until it is used.
    pub(crate) fn enlist(&self, transaction: &Transaction) -> Result<(), Error> {
        let make = || Ok(self.branch_for(transaction, &Caller::current(), None));
        branch::enlist(transaction, &self.primary.resource, make, |_| ())
    }

    /// The driver of the primary.
    pub fn driver(&self) -> &D {
        &self.primary.driver
    }

    /// Lends the calling code's connection to it, for a blocking driver.
    pub fn lend_blocking(&self) -> Result<Lease<D>, D::Error> {
        let lease = adapter::block_on(self.lease(Request {
            caller: Caller::current(),
            purpose: Purpose::Loan,
            job: None,
        }))?;
        lease.hand_over();
        Ok(lease)
    }

    /// Lends the calling code's connection to it, for an async driver.
    pub async fn lend(&self) -> Result<Lease<D>, D::Error> {
        let hand_over = |lease: Lease<D>, output: Output<_>| async move {
            lease.park();
            output.put(Ok(lease));
        };
        let mut running = self.start(Caller::current(), Purpose::Loan, hand_over);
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
        let mut script = self.primary.dialect.read(sql);
        if caller.sandbox.is_some() {
            script.inspect(self.primary.dialect, sql);
        }
        self.start(caller, Purpose::Statement(script), send)
    }

    fn start<T, F>(
        &self,
        caller: Caller,
        purpose: Purpose,
        work: impl FnOnce(Lease<D>, Output<Result<T, D::Error>>) -> F + Send + 'static,
    ) -> Running<Result<T, D::Error>>
    where
        T: Send + 'static,
        F: Future<Output = ()> + Send + 'static,
    {
        let database = self.clone();
        Running::new(Runtime::current(D::BLOCKING), |output| async move {
            let request = Request {
                caller,
                purpose,
                job: Some(output.control()),
            };
            // On a kept connection the next statement finds out.
            let is_alone = request.caller.is_unscoped();
            let may_stay_open = is_alone
                && matches!(purpose, Purpose::Statement(it) if it.is_unsure && !it.starts_with_begin);
            let mut lease = match database.lease(request).await {
                Ok(lease) if output.is_abandoned() => return drop(lease.finish(Ok(()))),
                Ok(lease) => lease,
                Err(error) => return output.put(Err(error)),
            };
            lease.stream_limit = database.stream_limit;
            output.limit_bytes(database.stream_limit);
            let check =
                may_stay_open.then(|| (Arc::clone(&lease.turn.session), output.hold_last()));
            work(lease, output).await;
            if let Some((session, output)) = check {
                boxed(|| confirm_commit(session, output)).await;
            }
        })
    }

    async fn lease(&self, request: Request) -> Result<Lease<D>, D::Error> {
        if let Some(sandbox) = &request.caller.sandbox {
            return boxed(|| self.lease_in(sandbox, &request)).await;
        }
        self.check_not_escaping().map_err(D::wrap)?;
        self.serve(&request, None).await
    }

    async fn lease_in(&self, sandbox: &Sandbox, request: &Request) -> Result<Lease<D>, D::Error> {
        let (mut database, mut stage) = (Database::on(Arc::clone(&self.primary)), None);
        (database.strict, database.without_xa) = (self.strict, self.without_xa);
        match self.primary.dialect {
            Dialect::Sqlite => database.primary = sandbox::copy_of(sandbox, &self.primary).await?,
            _ => stage = Some(sandbox::stage_for(sandbox, &self.primary).map_err(D::wrap)?),
        }
        let mut lease = database.serve(request, stage.as_ref()).await?;
        lease.stage = stage;
        Ok(lease)
    }

    async fn serve(
        &self,
        request: &Request,
        stage: Option<&Arc<Stage<D>>>,
    ) -> Result<Lease<D>, D::Error> {
        let Some(transaction) = &request.caller.transaction else {
            return boxed(|| self.lease_outside(request, stage)).await;
        };
        if matches!(request.purpose, Purpose::Statement(script) if script.controls_transaction) {
            // Doomed, or a body that ignores a refused `ROLLBACK` would commit.
            let error = error::own_transaction_control();
            transaction.abort(error.clone());
            return Err(D::wrap(error));
        }
        let make = || Ok(self.branch_for(transaction, &request.caller, stage));
        let branch = branch::enlist(transaction, &self.primary.resource, make, Arc::clone);
        branch.map_err(D::wrap)?.lease(transaction, request).await
    }

    fn branch_for(
        &self,
        transaction: &Transaction,
        caller: &Caller,
        stage: Option<&Arc<Stage<D>>>,
    ) -> Branch<D> {
        let (mut pool, mut isolation) = (&self.primary, transaction.isolation());
        // A PostgreSQL standby cannot run serializable transactions. One that asks for the level
        // by name stays on the primary; one that merely has the default reads a snapshot.
        let too_strict = pool.dialect == Dialect::Postgres && isolation == Isolation::Serializable;
        if let Some(replica) = self.replica.as_ref().filter(|_| transaction.is_read_only())
            && !(too_strict && transaction.isolation_is_explicit())
        {
            pool = replica;
            if too_strict {
                isolation = Isolation::Snapshot;
            }
        }
        let session = match stage {
            Some(stage) => Arc::clone(&stage.session),
            None => Session::find(pool, caller, Some(transaction.id())),
        };
        let resource = &self.primary.resource;
        let branch = Branch::new(
            session,
            resource,
            transaction,
            isolation,
            caller,
            stage.cloned(),
        );
        branch.ledger.entries().lacks_xa = self.without_xa;
        branch
    }

    async fn lease_outside(
        &self,
        request: &Request,
        stage: Option<&Arc<Stage<D>>>,
    ) -> Result<Lease<D>, D::Error> {
        let (pool, caller) = (&self.primary, &request.caller);
        if self.strict {
            let message = format!(
                "the handle to {} is strict, and there is no transaction; use it from a \
                 `#[transactional]` function",
                pool.resource
            );
            return Err(D::wrap(Error::new(ErrorKind::NoTransaction, message)));
        }
        let unsupervised = match request.purpose {
            Purpose::Statement(script) if script.only_begins => {
                return Err(D::wrap(error::own_transaction_control()));
            }
            Purpose::Statement(script) => script.controls_transaction || script.is_unsure,
            Purpose::Loan => true,
        };
        if let Some(stage) = stage {
            let mut turn = stage
                .turn(None, caller, request.holder())
                .await
                .map_err(D::wrap)?;
            request.connect(&mut turn).await?;
            stage
                .enter(&mut turn, None, request.purpose)
                .await
                .map_err(D::wrap)?;
            let mut lease = Lease::new(turn, None);
            lease.start(request);
            return Ok(lease);
        }
        let mut turn = loop {
            let turn = request.turn(&Session::find(pool, caller, None)).await?;
            // A transaction may have claimed a kept session during the wait.
            if turn.session.state.lock().claim.is_none() {
                break turn;
            }
        };
        request.connect(&mut turn).await?;
        turn.check_nothing_left_open().await?;
        let is_followed = matches!(request.purpose, Purpose::Loan) && turn.is_supervised();
        turn.session.state.lock().unsupervised |= unsupervised && !is_followed;
        if !pool.dialect.is_server() {
            branch::guard_sqlite_writes(&mut turn, caller, false).await?;
        } else if !caller.suspended.is_empty() {
            turn.mark_session().await?;
        }
        let mut lease = Lease::new(turn, None);
        lease.start(request);
        Ok(lease)
    }
}

/// Lets the last result of an autocommitted statement through, unless its work is not committed.
async fn confirm_commit<D: Driver, T: Send + 'static>(
    session: Arc<Session<D>>,
    output: Output<Result<T, D::Error>>,
) {
    let Some(mut result) = output.take_held() else {
        return;
    };
    if result.is_ok() {
        let is_open = async {
            let turn = session.turn(Holder::Internal, None).await;
            turn.map_err(D::wrap)?.is_in_transaction().await
        };
        match is_open.await {
            Ok(false) => session.state.lock().unsupervised = false,
            Ok(true) => result = Err(D::wrap(error::left_open_by_script())),
            Err(_) => result = Err(D::wrap(error::unjudged())),
        }
    }
    drop(session);
    output.put(result);
}

impl<D: Driver> Clone for Database<D> {
    fn clone(&self) -> Database<D> {
        Database {
            primary: Arc::clone(&self.primary),
            replica: self.replica.clone(),
            origin: self.origin.clone(),
            ..*self
        }
    }
}

impl<D: Driver> std::fmt::Debug for Database<D> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Database")
            .field("resource", &self.primary.resource)
            .field("replica", &self.replica.as_ref().map(|pool| &pool.resource))
            .field("strict", &self.strict)
            .finish()
    }
}
