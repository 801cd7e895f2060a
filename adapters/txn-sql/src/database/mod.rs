//! The handle that adapters wrap.

mod any;
mod on_begin;
mod statement;

use std::any::{Any, TypeId};
use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use txn_core::participant::BoxFuture;
use txn_core::testing::Sandbox;
use txn_core::{Error, Isolation, Transaction};

pub use self::any::{AnyDatabase, Handle, Untyped};
pub use self::statement::Statement;
use crate::branch::enlist;
use crate::driver::Driver;
use crate::pool::Pool;
use crate::sandbox;
use crate::slot::{Affinity, Lease, Request, Route, Slot};
use crate::support::{boxed, error};

/// One database, reached through one pool. Clones are cheap, and are the same resource.
#[derive_where::derive_where(Clone)]
pub struct Database<D: Driver>(Arc<Settings<D>>);

#[derive_where::derive_where(Clone)]
struct Settings<D: Driver> {
    route: Arc<Route<D>>,
    is_strict: bool,
    stream_limit: usize,
    hooks: Vec<Arc<Hook<D>>>,
    /// The sandbox that it is tied to, or `Some(None)` if it stays out of all.
    sandbox: Option<Option<Sandbox>>,
}

/// A change to a handle. The methods of the same names on each adapter's `Db` explain them.
#[allow(missing_docs)]
#[derive(Clone, Copy, Debug)]
pub enum Setting {
    Strict,
    /// Autocommit again.
    Lenient,
    WithoutXa,
    StreamLimit(usize),
    Sandboxed,
    Unsandboxed,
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
            route: Arc::new(Route::to(&primary)),
            is_strict: false,
            stream_limit: DEFAULT_STREAM_LIMIT,
            hooks: Vec::new(),
            sandbox: None,
        }))
    }

    fn changed(&self, change: impl FnOnce(&mut Settings<D>)) -> Database<D> {
        let mut settings = Settings::clone(&self.0);
        change(&mut settings);
        Database(Arc::new(settings))
    }

    /// The same database with one more setting.
    ///
    /// # Panics
    ///
    /// For [`Setting::Sandboxed`] outside a sandbox.
    #[must_use]
    #[track_caller]
    pub fn with(&self, setting: Setting) -> Database<D> {
        let sandbox = Sandbox::current().or_else(|| self.0.sandbox.clone()?);
        assert!(
            sandbox.is_some() || !matches!(setting, Setting::Sandboxed),
            "`sandboxed` was called outside a sandbox; call it in the body of a `#[txn_core::test]`"
        );
        self.changed(|it| match setting {
            Setting::Strict => it.is_strict = true,
            Setting::Lenient => it.is_strict = false,
            Setting::WithoutXa => {
                Arc::make_mut(&mut it.route).without_xa = self.primary().dialect.quirks().has_xa;
            }
            Setting::StreamLimit(bytes) => it.stream_limit = bytes,
            Setting::Sandboxed => it.sandbox = Some(sandbox),
            Setting::Unsandboxed => it.sandbox = Some(None),
        })
    }

    /// Sends `read_only` transactions to `replica`.
    #[must_use]
    pub fn with_replica(&self, replica: &Database<D>) -> Database<D> {
        self.changed(|it| {
            Arc::make_mut(&mut it.route).replica = Some(Arc::clone(replica.primary()));
            it.hooks.extend(self.hooks_for_readers(replica));
        })
    }

    /// Whether the calling code may use the pool directly, as it would without this handle.
    pub fn is_bypassable(&self) -> bool {
        let request = self.request(None);
        let is_plain = !self.0.is_strict && self.0.hooks.is_empty() && request.is_unscoped();
        is_plain && matches!(self.sandbox_of(&request), Ok(None))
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

    /// Gives the current transaction a slot here, which takes no connection until it is used.
    pub(crate) fn enlist(&self) -> Result<(), Error> {
        slot_on(&self.0.route, &Transaction::require()?, &Request::new(None)).map(drop)
    }

    /// Has the current transaction use the connection that `affinity` keeps, whoever sends its first
    /// statement. It does nothing if the transaction has a connection here already.
    pub fn enlist_with(&self, affinity: &Affinity) -> Result<(), Error> {
        let mut request = self.request(None);
        request.affinity = Some(affinity.clone());
        let is_kept = affinity.0.lock().is_some();
        match (&request.transaction, self.sandbox_of(&request)?) {
            (Some(it), None) if is_kept => slot_on(&self.0.route, it, &request).map(drop),
            _ => Ok(()),
        }
    }

    /// Puts the caller in the sandbox that the handle is tied to, or in none if the handle says so.
    fn request(&self, made_in: Option<Transaction>) -> Request {
        let mut request = Request::new(made_in);
        (self.0.sandbox.iter()).for_each(|it| request.sandbox.clone_from(it));
        request
    }

    /// Fails for work outside any sandbox, on a pool that serves only those.
    fn sandbox_of<'a>(&self, request: &'a Request) -> Result<Option<&'a Sandbox>, Error> {
        let pool = self.primary();
        match &request.sandbox {
            Some(sandbox) => pool.sandboxes.add(sandbox),
            None if self.0.sandbox.is_some() => {}
            None => pool.sandboxes.check_none(&pool.resource)?,
        }
        Ok(request.sandbox.as_ref())
    }

    async fn route(&self, request: &Request) -> Result<Cow<'_, Arc<Route<D>>>, D::Error> {
        Ok(match self.sandbox_of(request).map_err(D::wrap)? {
            Some(it) => Cow::Owned(Arc::new(boxed(|| sandbox::wrap(it, &self.0.route)).await?)),
            None => Cow::Borrowed(&self.0.route),
        })
    }

    /// Enlists one if `scope`'s transaction has none here.
    async fn slot(&self, scope: &Transaction, request: &Request) -> Result<Arc<Slot<D>>, D::Error> {
        slot_on(&*self.route(request).await?, scope, request).map_err(D::wrap)
    }

    /// The connection, ready for the request's work, and how many share it.
    async fn lease(&self, request: &Request) -> Result<(Lease<D>, usize), D::Error> {
        let (route, script) = (self.route(request).await?, request.script);
        let refusal = match &request.transaction {
            Some(scope) if !script.controls_transaction => {
                let slot = slot_on(&route, scope, request).map_err(D::wrap)?;
                return slot.lease(scope, request).await;
            }
            // Doomed, or a body that ignores a refused `ROLLBACK` would commit.
            Some(scope) => {
                scope.abort(error::own_transaction_control());
                error::own_transaction_control()
            }
            None if self.0.is_strict => error::strict(&self.primary().resource),
            None if script.only_begins => error::own_transaction_control(),
            None => return Ok((boxed(|| Slot::lease_outside(&route, request)).await?, 1)),
        };
        Err(D::wrap(refusal))
    }
}

fn slot_on<D: Driver>(
    route: &Arc<Route<D>>,
    scope: &Transaction,
    request: &Request,
) -> Result<Arc<Slot<D>>, Error> {
    let make = || {
        let mut slot = Slot::new(Arc::clone(route), request.origin());
        // One that asks by name for a level that the replica lacks stays on the primary.
        let insists = scope.isolation_is_explicit() && scope.isolation() == Isolation::Serializable;
        *slot.is_on_replica.get_mut() = route.replica.as_ref().is_some_and(|it| {
            let suits = !insists || it.dialect.quirks().replicas_are_serializable;
            scope.is_read_only() && !it.is_known_to_be_down() && suits
        });
        slot.claim_kept(request);
        Ok(slot)
    };
    let slot = enlist(scope, &route.primary.resource, make, Arc::clone)?;
    match slot.first.sandbox.is_some() == request.sandbox.is_some() {
        true => Ok(slot),
        false => Err(error::partly_sandboxed()),
    }
}

impl<D: Driver> std::fmt::Debug for Database<D> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.primary().resource.fmt(f)
    }
}
