//! One outbox on a throwaway database, and a message for it.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;
use txn_core::Error;
use txn_outbox::{Entry, Message, Outbox, RelayBuilder, State};
use txn_outbox_tests::{Db, Driver, Store};

pub const SOON: Duration = Duration::from_millis(20);
/// Only a hang takes this long.
const PATIENCE: Duration = Duration::from_secs(90);
pub const NEVER: Duration = Duration::from_secs(3600);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Job {
    pub n: i64,
    pub key: Option<String>,
    pub text: String,
}

impl Message for Job {
    const NAME: &'static str = "job";

    fn key(&self) -> Option<String> {
        self.key.clone()
    }
}

pub fn job(n: i64) -> Job {
    let (key, text) = Default::default();
    Job { n, key, text }
}

pub fn keyed(key: &str, n: i64) -> Job {
    let key = Some(key.to_owned());
    Job { key, ..job(n) }
}

pub struct World {
    pub store: Store,
    pub driver: Driver,
    pub db: Db,
    pub outbox: Outbox,
}

impl World {
    pub async fn new(store: Store) -> World {
        let chosen = std::env::var("TXN_DRIVER")
            .ok()
            .map(|it| it.parse().unwrap());
        let driver = chosen.filter(|it| Driver::all_for(store.dialect).contains(it));
        let url = store.url.clone();
        World::through(store, driver.unwrap_or(Driver::Sqlx), &url).await
    }

    pub async fn through(store: Store, driver: Driver, url: &str) -> World {
        World::on(store, driver, driver.open(url, 6).await).await
    }

    pub async fn on(store: Store, driver: Driver, db: Db) -> World {
        let outbox = Outbox::new("shop", &db);
        outbox.create_tables().await.unwrap();
        World {
            store,
            driver,
            db,
            outbox,
        }
    }

    /// The same outbox as another instance would have it.
    pub async fn another(&self, pool_size: u32) -> (Db, Outbox) {
        let db = self.driver.open(&self.store.url, pool_size).await;
        let outbox = Outbox::new("shop", &db);
        (db, outbox)
    }

    pub async fn send(&self, jobs: impl IntoIterator<Item = Job>) {
        let all = async {
            for job in jobs {
                self.outbox.send_async(&job).await?;
            }
            Ok::<_, Error>(())
        };
        txn_core::Scope::default().run_async(all).await.unwrap();
    }

    /// A relay that awaits `first` for each job, and then applies it.
    pub fn relay<F>(&self, first: impl Fn(Job) -> F + Send + Sync + 'static) -> RelayBuilder
    where
        F: Future<Output = Result<(), String>> + Send + 'static,
    {
        relay(&self.db, &self.outbox, first)
    }

    pub fn plain_relay(&self) -> RelayBuilder {
        self.relay(|_| async { Ok(()) })
    }

    /// Waits until only `left` messages are there, and gives what was applied.
    pub async fn drained_to(&self, left: i64) -> Vec<i64> {
        until(async || self.store.messages().await == left).await;
        self.store.applied().await
    }

    pub async fn list(&self, state: State) -> Vec<Entry> {
        let outbox = Outbox::new("shop", &self.store.outsider);
        outbox.list(state, 0).await.unwrap()
    }

    pub async fn until_listed(&self, state: State, count: usize) -> Vec<Entry> {
        until(async || self.list(state).await.len() == count).await;
        self.list(state).await
    }
}

pub fn relay<F>(
    db: &Db,
    outbox: &Outbox,
    first: impl Fn(Job) -> F + Send + Sync + 'static,
) -> RelayBuilder
where
    F: Future<Output = Result<(), String>> + Send + 'static,
{
    let db = db.clone();
    let relay = outbox.relay().on_async(move |job: Job| {
        let (db, n, first) = (db.clone(), job.n, first(job));
        async move {
            first.await?;
            apply(&db, n).await.map_err(|it| it.to_string())
        }
    });
    relay.poll_interval(SOON).back_off(SOON, SOON)
}

pub async fn apply(db: &Db, n: i64) -> Result<(), Error> {
    db.run(format!("INSERT INTO applied (n) VALUES ({n})"))
        .await
}

pub fn sorted(mut numbers: Vec<i64>) -> Vec<i64> {
    numbers.sort_unstable();
    numbers
}

pub async fn until(is_met: impl AsyncFn() -> bool) {
    let waiting = async {
        while !is_met().await {
            tokio::time::sleep(SOON).await;
        }
    };
    (tokio::time::timeout(PATIENCE, waiting).await).expect("it never happened");
}

/// What handlers have noted, whether or not they committed.
pub struct Log<T>(Arc<Mutex<Vec<T>>>);

impl<T: Clone> Log<T> {
    /// Two ends of one log.
    pub fn pair() -> (Log<T>, Log<T>) {
        let log = Log(Arc::default());
        (log.clone(), log)
    }

    pub fn note(&self, item: T) {
        self.0.lock().unwrap().push(item);
    }

    pub fn all(&self) -> Vec<T> {
        self.0.lock().unwrap().clone()
    }

    pub async fn reaches(&self, count: usize) {
        let started = std::time::Instant::now();
        while self.all().len() < count {
            assert!(started.elapsed() < PATIENCE, "it never happened");
            tokio::time::sleep(SOON).await;
        }
    }
}

impl<T> Clone for Log<T> {
    fn clone(&self) -> Log<T> {
        Log(Arc::clone(&self.0))
    }
}

/// Holds handlers until it is opened, and notes the jobs that arrive.
#[derive(Clone)]
pub struct Gate {
    pub arrivals: Log<i64>,
    door: Arc<Semaphore>,
}

impl Gate {
    pub fn new() -> Gate {
        Gate {
            arrivals: Log::pair().0,
            door: Arc::new(Semaphore::new(0)),
        }
    }

    pub fn open(&self) {
        self.door.close();
    }

    pub async fn pass(self, n: i64) -> Result<(), String> {
        self.arrivals.note(n);
        self.door.acquire().await.unwrap_err();
        Ok(())
    }

    pub fn handler(
        &self,
    ) -> impl Fn(Job) -> txn_core::participant::BoxFuture<'static, Result<(), String>> + use<> {
        let gate = self.clone();
        move |job| Box::pin(gate.clone().pass(job.n))
    }
}
