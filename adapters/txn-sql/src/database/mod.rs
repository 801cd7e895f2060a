//! The handle that adapters wrap.

mod any;
mod on_begin;
mod route;
mod work;

use std::any::{Any, TypeId};
use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use txn_core::participant::BoxFuture;
use txn_core::testing::Sandbox;
use txn_core::{Error, Transaction};

pub use self::any::{AnyDatabase, Handle};
use self::route::Route;
use crate::branch::Branch;
use crate::connection::{Affinity, Caller, Pool};
use crate::driver::Driver;
use crate::sandbox::stand_in;

/// One database, reached through one pool. Clones are cheap, and are the same resource.
pub struct Database<D: Driver>(Arc<Settings<D>>);

struct Settings<D: Driver> {
    route: Route<D>,
    stream_limit: usize,
    hooks: Vec<Arc<Hook<D>>>,
    /// Set by [`Database::sandboxed`].
    sandbox: Option<Sandbox>,
    is_unsandboxed: bool,
}

struct Hook<D: Driver> {
    id: u64,
    call: Box<dyn Fn(Database<D>) -> HookFuture<D> + Send + Sync>,
}

type HookFuture<D> = BoxFuture<'static, Result<(), <D as Driver>::Error>>;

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
        Sandbox::current().inspect(|it| primary.sandboxes.add(it));
        Database(Arc::new(Settings {
            route: Route {
                primary,
                replica: None,
                host: None,
                strict: false,
                without_xa: false,
            },
            stream_limit: DEFAULT_STREAM_LIMIT,
            hooks: Vec::new(),
            sandbox: None,
            is_unsandboxed: false,
        }))
    }

    fn with(self, change: impl FnOnce(&mut Settings<D>)) -> Database<D> {
        let mut settings = Settings {
            route: self.0.route.clone(),
            hooks: self.0.hooks.clone(),
            sandbox: self.0.sandbox.clone(),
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

    /// On MySQL, never uses XA, and so never prepares. Other databases are not affected.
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
            .with_hooks_of(&replica)
    }

    /// Puts all of this handle's work in the calling test's sandbox, on any thread or runtime.
    ///
    /// # Panics
    ///
    /// Outside a sandbox.
    #[must_use]
    #[track_caller]
    pub fn sandboxed(self) -> Database<D> {
        let sandbox = Sandbox::current().or_else(|| self.0.sandbox.clone());
        assert!(
            sandbox.is_some(),
            "`sandboxed` was called outside a sandbox; call it in the body of a `#[txn_core::test]`"
        );
        self.with(|it| (it.sandbox, it.is_unsandboxed) = (sandbox, false))
    }

    /// Keeps all of this handle's work out of every sandbox, so that it really commits.
    #[must_use]
    pub fn unsandboxed(self) -> Database<D> {
        self.with(|it| (it.sandbox, it.is_unsandboxed) = (None, true))
    }

    /// Whether the calling code may use the pool directly, as it would without this handle.
    pub fn is_bypassable(&self) -> bool {
        let caller = self.adopt(Caller::current());
        let is_plain = !self.0.route.strict && self.0.hooks.is_empty() && caller.is_unscoped();
        is_plain && matches!(self.sandbox_of(&caller), Ok(None))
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

    /// Has the current transaction use the connection that `affinity` keeps, whoever sends its first
    /// statement. It does nothing if the transaction has a connection here already.
    pub fn enlist_with(&self, affinity: &Affinity) -> Result<(), Error> {
        let caller = self.adopt(Caller::current().with_affinity(Some(affinity.clone())));
        match (&caller.transaction, self.sandbox_of(&caller)?) {
            (Some(transaction), None) if !affinity.is_empty() => {
                self.0.route.branch(transaction, &caller).map(drop)
            }
            _ => Ok(()),
        }
    }

    /// Puts the caller in the sandbox that the handle is tied to, or in none if the handle says so.
    fn adopt(&self, mut caller: Caller) -> Caller {
        if self.0.sandbox.is_some() || self.0.is_unsandboxed {
            caller.sandbox.clone_from(&self.0.sandbox);
        }
        caller
    }

    /// Fails for work outside any sandbox, on a pool that serves only those.
    fn sandbox_of<'a>(&self, caller: &'a Caller) -> Result<Option<&'a Sandbox>, Error> {
        let pool = self.primary();
        match &caller.sandbox {
            Some(sandbox) => pool.sandboxes.add(sandbox),
            None if self.0.is_unsandboxed => {}
            None => pool.sandboxes.check_none(&pool.resource)?,
        }
        Ok(caller.sandbox.as_ref())
    }

    /// Enlists one if the transaction has none here.
    async fn branch(
        &self,
        transaction: &Transaction,
        caller: &Caller,
    ) -> Result<Arc<Branch<D>>, D::Error> {
        let branch = match self.sandbox_of(caller).map_err(D::wrap)? {
            Some(sandbox) => self.route_in(sandbox).await?.branch(transaction, caller),
            None => self.0.route.branch(transaction, caller),
        };
        branch.map_err(D::wrap)
    }

    async fn route_in(&self, sandbox: &Sandbox) -> Result<Route<D>, D::Error> {
        let route = &self.0.route;
        let (primary, host) = stand_in(sandbox, &route.primary, route.without_xa).await?;
        let replica = None;
        Ok(Route {
            primary,
            replica,
            host,
            ..*route
        })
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
