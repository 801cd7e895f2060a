//! One batch: clients that run one kind of transaction over and over.

use std::fmt::Debug;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Barrier, OnceLock};
use std::thread;
use std::time::{Duration, Instant};

use tokio::runtime::Handle;

use super::store::CLIENTS;
use crate::options::Options;
use crate::samples::cpu_time;

/// The transactions in a batch, for each client.
pub const BATCH: u64 = 40;

#[derive(Clone, Copy)]
pub struct Load {
    pub clients: i32,
    /// In each transaction, on each database.
    pub updates: usize,
    /// Whether every transaction updates the same row first.
    pub has_hot_row: bool,
}

impl Load {
    /// The commit at which the clock stops. Waiting for those still under way would mostly time
    /// SQLite's blocked writers, which sleep for up to 100 ms.
    pub fn goal(self) -> u64 {
        BATCH * self.clients as u64
    }

    pub fn client(self, number: i32) -> Client {
        Client { number, load: self }
    }
}

#[derive(Clone, Copy)]
pub struct Client {
    number: i32,
    load: Load,
}

impl Client {
    pub fn index(self) -> usize {
        self.number as usize
    }

    /// The rows that one transaction updates. No other client touches them, except a hot one.
    pub fn rows(self) -> impl Iterator<Item = i32> {
        let first = if self.load.has_hot_row {
            0
        } else {
            self.number
        };
        let rows = [first, self.number + CLIENTS];
        rows.into_iter().cycle().take(self.load.updates)
    }
}

pub struct Batch {
    /// Until the goal was reached.
    pub elapsed: Duration,
    /// Of the client's process, for all the commits.
    pub cpu: Duration,
    /// By client.
    pub commits: Vec<u64>,
}

/// One way to run a transaction.
pub trait Side {
    fn run(&self, load: Load) -> Batch;

    /// Whatever it needs beyond a first batch to reach its speed.
    fn warm_up(&self, _: &Options) {}

    /// Checks that it has left nothing unfinished.
    fn assert_settled(&self) {}
}

/// A side whose clients are threads.
pub fn threads<E: Debug>(
    commit: impl Fn(Client) -> Result<(), E> + Sync + 'static,
) -> Box<dyn Side> {
    Box::new(Threads(move |client| commit(client).unwrap()))
}

/// A side whose clients are tokio tasks.
pub fn tasks<S, F, E>(state: S, commit: fn(Arc<S>, Client) -> F) -> Box<dyn Side>
where
    S: Send + Sync + 'static,
    F: Future<Output = Result<(), E>> + Send + 'static,
    E: Debug + 'static,
{
    let state = Arc::new(state);
    Box::new(Tasks { state, commit })
}

struct Threads<C>(C);

impl<C: Fn(Client) + Sync> Side for Threads<C> {
    fn run(&self, load: Load) -> Batch {
        let (clock, ready) = (Clock::new(load), Barrier::new(load.clients as usize));
        let run = &|number| {
            ready.wait();
            let mut commits = 0;
            while clock.is_running() {
                self.0(load.client(number));
                clock.count_commit();
                commits += 1;
            }
            commits
        };
        // The first is this thread, so that a lone client's caches stay warm.
        let commits = thread::scope(|scope| {
            let spawn = |number| scope.spawn(move || run(number));
            let others: Vec<_> = (1..load.clients).map(spawn).collect();
            let others = others.into_iter().map(|it| it.join().unwrap());
            [run(0)].into_iter().chain(others).collect()
        });
        clock.read(commits)
    }
}

struct Tasks<S, F> {
    state: Arc<S>,
    commit: fn(Arc<S>, Client) -> F,
}

impl<S, F, E> Side for Tasks<S, F>
where
    S: Send + Sync + 'static,
    F: Future<Output = Result<(), E>> + Send + 'static,
    E: Debug,
{
    fn run(&self, load: Load) -> Batch {
        let clock = Arc::new(Clock::new(load));
        let spawn = |number| {
            let (clock, state, commit) = (clock.clone(), self.state.clone(), self.commit);
            tokio::spawn(async move {
                let mut commits = 0;
                while clock.is_running() {
                    commit(state.clone(), load.client(number)).await.unwrap();
                    clock.count_commit();
                    commits += 1;
                }
                commits
            })
        };
        let tasks: Vec<_> = (0..load.clients).map(spawn).collect();
        let finish = |task| Handle::current().block_on(task);
        clock.read(tasks.into_iter().map(finish).map(Result::unwrap).collect())
    }
}

/// Starts when the first client looks at it, and stops at the goal.
struct Clock {
    goal: u64,
    commits: AtomicU64,
    /// With the CPU time used until then.
    started: OnceLock<(Duration, Instant)>,
    stopped: OnceLock<Instant>,
}

impl Clock {
    fn new(load: Load) -> Clock {
        Clock {
            goal: load.goal(),
            commits: AtomicU64::new(0),
            started: OnceLock::new(),
            stopped: OnceLock::new(),
        }
    }

    fn is_running(&self) -> bool {
        self.started.get_or_init(|| (cpu_time(), Instant::now()));
        self.stopped.get().is_none()
    }

    fn count_commit(&self) {
        if self.commits.fetch_add(1, Relaxed) + 1 == self.goal {
            self.stopped.get_or_init(Instant::now);
        }
    }

    fn read(&self, commits: Vec<u64>) -> Batch {
        let (cpu_before, started) = *self.started.get().unwrap();
        Batch {
            elapsed: *self.stopped.get().unwrap() - started,
            cpu: cpu_time() - cpu_before,
            commits,
        }
    }
}
