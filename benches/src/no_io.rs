//! Transactions on a driver that does no I/O, so that what is left is txn's own work. A workload's
//! size is its number of transactions.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::Poll;
use std::time::Instant;

use txn_core::{Error, transactional};
use txn_sql::{About, Database, Dialect, Driver, Monitor, Row, SqlError};

use crate::{Meter, Work};

/// The statements in each transaction of the two workloads of a pair.
pub const STATEMENTS: [usize; 2] = [2, 12];

macro_rules! pair {
    ($name:literal, $run:ident, $dialect:ident) => {
        [
            Work {
                name: concat!($name, ", 2 statements"),
                run: |size, meter| $run(Dialect::$dialect, STATEMENTS[0], size, meter),
            },
            Work {
                name: concat!($name, ", 12 statements"),
                run: |size, meter| $run(Dialect::$dialect, STATEMENTS[1], size, meter),
            },
        ]
    };
}

/// Each kind of driver, with short transactions and with long ones.
pub const ALL: &[[Work; 2]] = &[
    pair!("Async PostgreSQL", asynchronous, Postgres),
    pair!("Async MariaDB", asynchronous, MySql),
    pair!("Blocking PostgreSQL", blocking, Postgres),
    pair!("Blocking MariaDB", blocking, MySql),
];

const UPDATE: &str = "UPDATE counter SET n = n + 1 WHERE id = 1";

/// The one connection, which counts updates as a server would.
#[derive(Default)]
struct Connection {
    uncommitted: AtomicUsize,
    committed: AtomicUsize,
    monitor: Option<Arc<Monitor>>,
}

struct NoIo<const BLOCKING: bool> {
    dialect: Dialect,
    connection: Arc<Connection>,
}

impl<const BLOCKING: bool> NoIo<BLOCKING> {
    fn database(dialect: Dialect) -> Database<Self> {
        let connection = Arc::new(Connection {
            // A blocking driver lends its connection and reports what is run on it, as Diesel does.
            monitor: Some(Arc::new(match BLOCKING {
                true => Monitor::of_statements(),
                false => Monitor::default(),
            })),
            ..Connection::default()
        });
        Database::new(NoIo {
            dialect,
            connection,
        })
    }

    #[track_caller]
    fn assert_committed(&self, updates: usize) {
        assert_eq!(self.connection.committed.load(Relaxed), updates);
    }
}

impl<const BLOCKING: bool> Driver for NoIo<BLOCKING> {
    type Connection = Arc<Connection>;
    type Error = Error;

    const BLOCKING: bool = BLOCKING;

    fn about(&self) -> About {
        About::new(self.dialect, "nowhere".into(), None)
    }

    fn capacity(&self) -> usize {
        16
    }

    async fn acquire(&self, _: Option<Instant>) -> Result<Arc<Connection>, Error> {
        Ok(Arc::clone(&self.connection))
    }

    async fn connect_aside(&self) -> Result<Arc<Connection>, Error> {
        Ok(Arc::default())
    }

    fn discard(_: Arc<Connection>) {
        panic!("a sound connection was discarded");
    }

    async fn run(connection: &mut Arc<Connection>, sql: &str) -> Result<Vec<Row>, Error> {
        if !BLOCKING {
            round_trip().await;
        }
        let updates = connection.uncommitted.load(Relaxed);
        if updates > 0 && sql.contains("COMMIT") {
            connection.uncommitted.store(0, Relaxed);
            connection.committed.fetch_add(updates, Relaxed);
        }
        Ok(answer(sql))
    }

    fn describe(error: &Error) -> SqlError {
        SqlError::client(error)
    }

    fn wrap(error: Error) -> Error {
        error
    }

    fn monitor(connection: &Arc<Connection>) -> Option<&Arc<Monitor>> {
        connection.monitor.as_ref()
    }
}

/// What a server says to the questions that txn asks on the way to a commit.
fn answer(sql: &str) -> Vec<Row> {
    let row: &[&str] = if sql.contains("CONNECTION_ID()") {
        &["4294967297", "0"]
    } else if sql.contains("SHOW txn.witness") {
        &["open"]
    } else if sql.contains("SHOW txn.identity") || sql.contains("pg_backend_pid()") {
        &["4194305 0"]
    } else {
        return Vec::new();
    };
    vec![row.iter().map(|&it| it.into()).collect()]
}

/// Is pending once, so that txn does what it does for a statement that has to wait.
async fn round_trip() {
    let mut is_sent = false;
    poll_fn(|context| {
        if std::mem::replace(&mut is_sent, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

fn asynchronous(dialect: Dialect, statements: usize, size: usize, meter: Meter) {
    #[transactional(isolation = unspecified)]
    async fn transaction(database: &Database<NoIo<false>>, statements: usize) -> Result<(), Error> {
        for _ in 0..statements {
            let update = database.statement(None, UPDATE).run(|connection| {
                Box::pin(async {
                    round_trip().await;
                    Ok(connection.uncommitted.fetch_add(1, Relaxed))
                })
            });
            update.await?;
        }
        Ok(())
    }

    // On one thread, since allocations are counted by thread.
    let runtime = tokio::runtime::Builder::new_current_thread()
        .build()
        .unwrap();
    let database = NoIo::database(dialect);
    let run = |count| {
        runtime.block_on(async {
            for _ in 0..count {
                transaction(&database, statements).await.unwrap();
            }
        });
    };
    run(1);
    meter(&mut || run(size));
    database.driver().assert_committed((1 + size) * statements);
}

fn blocking(dialect: Dialect, statements: usize, size: usize, meter: Meter) {
    #[transactional(isolation = unspecified)]
    fn transaction(database: &Database<NoIo<true>>, statements: usize) -> Result<(), Error> {
        for _ in 0..statements {
            let mut lease = database.lend_blocking()?;
            lease.admit(UPDATE)?;
            let connection = lease.connection();
            let monitor = connection.monitor.as_ref().expect("a monitor");
            monitor.statement_started(|| UPDATE.into());
            connection.uncommitted.fetch_add(1, Relaxed);
            monitor.statement_finished(None);
        }
        Ok(())
    }

    let database = NoIo::database(dialect);
    let run = |count| (0..count).for_each(|_| transaction(&database, statements).unwrap());
    run(1);
    meter(&mut || run(size));
    database.driver().assert_committed((1 + size) * statements);
}
