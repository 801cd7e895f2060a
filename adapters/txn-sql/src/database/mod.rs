//! The handle that adapters wrap.

mod route;

use std::any::{Any, TypeId};
use std::collections::BTreeMap;
use std::future::Future;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use txn_core::adapter::block_on;
use txn_core::testing::Sandbox;
use txn_core::{Error, Transaction};

use self::route::Route;
use crate::branch::Lease;
use crate::connection::{Caller, Pool, Purpose, Request};
use crate::driver::Driver;
use crate::sandbox::{TestOrigin, stand_in};
use crate::support::{Output, Running, Runtime, boxed, error};

/// One database, reached through one pool. Clones are cheap, and are the same resource.
pub struct Database<D: Driver>(Arc<Settings<D>>);

struct Settings<D: Driver> {
    route: Route<D>,
    stream_limit: usize,
    origin: Option<TestOrigin>,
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
        Database(Arc::new(Settings {
            route: Route {
                primary,
                replica: None,
                host: None,
                strict: false,
                without_xa: false,
            },
            stream_limit: DEFAULT_STREAM_LIMIT,
            origin: TestOrigin::current(),
        }))
    }

    fn with(self, change: impl FnOnce(&mut Settings<D>)) -> Database<D> {
        let mut settings = Settings {
            route: self.0.route.clone(),
            origin: self.0.origin.clone(),
            ..*self.0
        };
        change(&mut settings);
        Database(Arc::new(settings))
    }

    /// Refuses work outside a transaction, instead of autocommitting it.
    #[must_use]
    pub fn strict(self) -> Database<D> {
        self.with(|it| it.route.strict = true)
    }

    /// On MySQL, begins transactions without XA. Other databases are not affected.
    #[must_use]
    pub fn without_xa(self) -> Database<D> {
        self.with(|it| it.route.without_xa = it.route.primary.dialect.rules().has_xa())
    }

    /// Sets how many bytes of a statement's results may wait in memory.
    #[must_use]
    pub fn with_stream_limit(self, stream_limit: usize) -> Database<D> {
        self.with(|it| it.stream_limit = stream_limit)
    }

    /// Sends `read_only` transactions to `replica`.
    #[must_use]
    pub fn with_replica(self, replica: Database<D>) -> Database<D> {
        self.with(|it| it.route.replica = Some(Arc::clone(replica.primary())))
    }

    /// Whether the calling code may use the pool directly, as it would without this handle.
    pub fn is_bypassable(&self) -> bool {
        !self.0.route.strict && Caller::current().is_unscoped() && self.check_not_escaping().is_ok()
    }

    /// The driver of the primary.
    pub fn driver(&self) -> &D {
        &self.primary().driver
    }

    pub(crate) fn primary(&self) -> &Arc<Pool<D>> {
        &self.0.route.primary
    }

    pub(crate) fn is_without_xa(&self) -> bool {
        self.0.route.without_xa
    }

    /// Gives `transaction` a branch here, which takes no connection until it is used.
    pub(crate) fn enlist(&self, transaction: &Transaction) -> Result<(), Error> {
        self.0
            .route
            .branch(transaction, &Caller::current())
            .map(drop)
    }

    /// Lends the calling code's connection to it, for a blocking driver.
    pub fn lend_blocking(&self) -> Result<Lease<D>, D::Error> {
        let lease = block_on(self.lease(&Request {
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
            // It counts as lent while it waits to be picked up.
            lease.turn.lend(None);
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
        let dialect = self.primary().dialect;
        let mut script = dialect.read(sql);
        if caller.sandbox.is_some() {
            script.inspect(dialect, sql);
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
            // On a kept connection the next statement finds out.
            let may_stay_open = caller.is_unscoped()
                && matches!(purpose, Purpose::Statement(it) if it.is_unsure && !it.starts_with_begin);
            let job = Some(output.control());
            let mut lease = match database
                .lease(&Request {
                    caller,
                    purpose,
                    job,
                })
                .await
            {
                Ok(lease) if output.is_abandoned() => return drop(lease.finish(Ok(()))),
                Ok(lease) => lease,
                Err(error) => return output.put(Err(error)),
            };
            lease.stream_limit = database.0.stream_limit;
            output.limit_bytes(lease.stream_limit);
            let check =
                may_stay_open.then(|| (Arc::clone(&lease.turn.session), output.hold_last()));
            work(lease, output).await;
            if let Some((session, output)) = check
                && let Some(mut result) = output.take_held()
            {
                if result.is_ok()
                    && let Err(error) = boxed(|| session.confirm_commit()).await
                {
                    result = Err(D::wrap(error));
                }
                output.put(result);
            }
        })
    }

    async fn lease(&self, request: &Request) -> Result<Lease<D>, D::Error> {
        if let Some(sandbox) = &request.caller.sandbox {
            return boxed(|| self.lease_in(sandbox, request)).await;
        }
        self.check_not_escaping().map_err(D::wrap)?;
        self.0.route.lease(request).await
    }

    async fn lease_in(&self, sandbox: &Sandbox, request: &Request) -> Result<Lease<D>, D::Error> {
        let route = &self.0.route;
        let (primary, host) = stand_in(sandbox, &route.primary, route.without_xa).await?;
        let replica = None;
        Route {
            primary,
            replica,
            host,
            ..*route
        }
        .lease(request)
        .await
    }

    fn check_not_escaping(&self) -> Result<(), Error> {
        (self.0.origin.as_ref()).map_or(Ok(()), |origin| origin.check(&self.primary().resource))
    }
}

impl<D: Driver> Clone for Database<D> {
    fn clone(&self) -> Database<D> {
        Database(Arc::clone(&self.0))
    }
}

impl<D: Driver> std::fmt::Debug for Database<D> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let route = &self.0.route;
        f.debug_struct("Database")
            .field("resource", &route.primary.resource)
            .field(
                "replica",
                &route.replica.as_ref().map(|pool| &pool.resource),
            )
            .field("strict", &route.strict)
            .finish()
    }
}
