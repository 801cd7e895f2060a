//! A timeout returns and frees its locks even with no connection to send a cancel on.

use std::time::{Duration, Instant};

use txn_core::{ErrorKind, Mode, Scope};
use txn_test_servers::Pooler;

use crate::support::Engine::Postgres;
use crate::support::*;

const LIMIT: Duration = Duration::from_secs(1);
/// Twice the limit, and a margin. The work would take 25 s.
const PROMPT: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug)]
enum Work {
    LongStatement,
    LongStatementThatStartsLate,
    LongStatementOnTheRawConnection,
    LongStatementInATimedNestedScope,
    WaitForALock,
    ManyShortStatements,
}

const WORK: [Work; 6] = [
    Work::LongStatement,
    Work::LongStatementThatStartsLate,
    Work::LongStatementOnTheRawConnection,
    Work::LongStatementInATimedNestedScope,
    Work::WaitForALock,
    Work::ManyShortStatements,
];

async fn perform(via: Via, db: &Handle, work: Work) -> Outcome {
    let long = via.engine.sleep(25.0);
    match work {
        Work::LongStatement => db.run(&long).await,
        Work::LongStatementThatStartsLate => {
            db.run(&via.engine.sleep(0.7)).await?;
            db.run(&long).await
        }
        Work::LongStatementOnTheRawConnection => db.run_raw(&long).await,
        Work::LongStatementInATimedNestedScope => {
            via.scope(Scope::new(Mode::Nested).timeout(LIMIT), db.run(&long))
                .await
        }
        Work::WaitForALock => db.insert(2).await,
        Work::ManyShortStatements => {
            for _ in 0..100 {
                db.run(&via.engine.sleep(0.25)).await?;
            }
            Ok(())
        }
    }
}

async fn assert_stopped_promptly(via: Via, store: &Store, db: &Handle, work: Work) {
    db.run("SELECT 1").await.unwrap();
    let rival = Plain::connect(&store.admin_url);
    rival.run("BEGIN; INSERT INTO item VALUES (2)");
    let scope = match work {
        Work::LongStatementInATimedNestedScope => Scope::default(),
        _ => Scope::default().timeout(LIMIT),
    };

    let started = Instant::now();
    let outcome = via.scope(scope, async {
        db.insert(1).await?;
        perform(via, db, work).await
    });
    let (outcome, returned) = (outcome.await, started.elapsed());

    let is_freed = within(PROMPT.saturating_sub(returned), || !store.is_taken(1));
    assert!(
        returned < PROMPT && is_freed,
        "returned after {returned:?}; locks freed: {is_freed}"
    );
    assert_kind(&outcome, ErrorKind::TimedOut);
    // The server may still count a connection that has just been closed.
    store.limit_connections(10);
    via.transaction(db.insert(3)).await.unwrap();
    assert_eq!(store.committed(), [3]);
}

#[test]
#[ignore = "needs PostgreSQL and PgBouncer; run scripts/test"]
fn a_timeout_frees_its_locks_behind_a_full_pgbouncer() {
    each_with(Via::drivers(&[Postgres]), &WORK, async |via, work| {
        let store = Store::new(Postgres);
        let pooler = Pooler::start(&store.url, 1);
        let db = Handle::open(via, &via.through(&pooler), 1).await;
        assert_stopped_promptly(via, &store, &db, work).await;
    });
}

async fn at_the_connection_limit(via: Via, work: Work) {
    let store = Store::new(via.engine);
    store.limit_connections(1);
    let db = Handle::open(via, &store.url, 1).await;
    assert_stopped_promptly(via, &store, &db, work).await;
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn a_timeout_frees_its_locks_at_the_logins_connection_limit() {
    each_with(
        Via::drivers(Engine::SERVERS),
        &WORK,
        at_the_connection_limit,
    );
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn a_timeout_frees_its_locks_at_the_connection_limit_on_a_pool_that_txn_built() {
    let vias = Via::these(&[Adapter::SqlxBuilt], Engine::SERVERS);
    each_with(vias, &[Work::LongStatement], at_the_connection_limit);
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn a_timeout_stops_a_body_that_lifts_the_servers_limit_or_changes_its_marks() {
    each(Via::drivers(Engine::SERVERS), async |via| {
        let store = Store::new(via.engine);
        let db = Handle::open(via, &store.url, 1).await;
        let lift = match via.engine {
            Postgres => "RESET ALL; SET application_name = 'mine'; SELECT pg_advisory_unlock_all()",
            _ => "SET max_statement_time = 0; DO RELEASE_ALL_LOCKS()",
        };
        let started = Instant::now();
        let outcome = via.scope(Scope::default().timeout(LIMIT), async {
            db.insert(1).await?;
            db.run(lift).await?;
            db.run(&via.engine.sleep(25.0)).await
        });
        assert_kind(&outcome.await, ErrorKind::TimedOut);
        eventually("the locks were freed", || !store.is_taken(1));
        assert!(started.elapsed() < 3 * PROMPT, "{:?}", started.elapsed());
    });
}
