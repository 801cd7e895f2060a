//! Using the primary for as long as a replica is down.

use std::ops::Deref;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use txn_core::Transaction;
use txn_core::adapter::report;

use super::caller::Caller;
use super::pool::Pool;
use crate::driver::Driver;
use crate::support::{Runtime, boxed, error, within};

/// How long a replica's pool may take before the replica itself is asked, and how often one that is
/// down is asked again.
const PATIENCE: Duration = Duration::from_secs(1);

/// The pool that a session takes its connection from.
pub(crate) struct Source<D: Driver> {
    usual: Arc<Pool<D>>,
    primary: OnceLock<Arc<Pool<D>>>,
    has_fallen_back: AtomicBool,
}

impl<D: Driver> Source<D> {
    pub fn new(usual: &Arc<Pool<D>>) -> Source<D> {
        Source {
            usual: Arc::clone(usual),
            primary: OnceLock::new(),
            has_fallen_back: AtomicBool::new(false),
        }
    }

    /// Says that it is a replica of `primary`.
    pub fn fall_back_on(&self, primary: &Arc<Pool<D>>) {
        self.primary.get_or_init(|| Arc::clone(primary));
    }

    /// Whether it uses a replica.
    pub fn may_fall_back(&self) -> bool {
        self.primary.get().is_some() && !self.has_fallen_back.load(Ordering::Acquire)
    }

    /// For a `BEGIN` that has lost its connection: a pooler lets clients in while its server is down.
    pub async fn falls_back_now(&self) -> bool {
        let is_down = boxed(|| self.usual.is_down()).await;
        self.has_fallen_back.store(is_down, Ordering::Release);
        is_down
    }

    pub(super) async fn take(&self, caller: &Caller) -> Result<D::Connection, D::Error> {
        let transaction = caller.transaction.as_ref();
        if self.may_fall_back() && transaction.is_some_and(Transaction::is_read_only) {
            match boxed(|| self.usual.acquire_unless_down(caller)).await {
                Some(result) => return result,
                None => self.has_fallen_back.store(true, Ordering::Release),
            }
        }
        self.acquire(caller, None).await
    }
}

impl<D: Driver> Deref for Source<D> {
    type Target = Arc<Pool<D>>;

    fn deref(&self) -> &Arc<Pool<D>> {
        let primary = (self.primary.get()).filter(|_| self.has_fallen_back.load(Ordering::Acquire));
        primary.unwrap_or(&self.usual)
    }
}

impl<D: Driver> Pool<D> {
    async fn acquire_unless_down(
        self: &Arc<Self>,
        caller: &Caller,
    ) -> Option<Result<D::Connection, D::Error>> {
        let briefly = self.acquire(caller, Some(Instant::now() + PATIENCE));
        if let Some(Ok(connection)) = within(PATIENCE, briefly).await {
            return Some(Ok(connection));
        }
        // A pool does not say whether it is busy or cannot connect.
        match self.is_down().await {
            true => None,
            false => Some(self.acquire(caller, None).await),
        }
    }

    async fn is_down(&self) -> bool {
        let Err(cause) = self.ping().await else {
            return false;
        };
        if self.down_at.lock().replace(Instant::now()).is_none() {
            let what = format!(
                "the replica {} is down, so readers use the primary until it is back",
                self.resource
            );
            report(&error::failed(&what, cause));
        }
        true
    }

    /// Asks again in the background, if that is due.
    pub fn is_known_to_be_down(self: &Arc<Self>) -> bool {
        let mut down_at = self.down_at.lock();
        if let Some(last_look) = down_at.as_mut().filter(|it| it.elapsed() > PATIENCE) {
            *last_look = Instant::now();
            let pool = Arc::clone(self);
            Runtime::current(D::BLOCKING).spawn(async move {
                if pool.ping().await.is_ok() {
                    *pool.down_at.lock() = None;
                }
            });
        }
        down_at.is_some()
    }
}
