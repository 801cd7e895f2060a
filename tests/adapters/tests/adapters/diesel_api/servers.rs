//! What only a server shows: PostgreSQL's failed transactions, timeouts and round trips.

use std::time::Duration;

use diesel::connection::SimpleConnection;
use diesel::mariadb::MariadbConnection;
use diesel::pg::PgRowByRowLoadingMode;
use diesel::prelude::*;
use txn_core::{ErrorKind, Mode, Scope, Transaction, transactional};
use txn_diesel::Db;
use txn_test_servers::Proxy;

use super::support::*;

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn a_failure_that_no_savepoint_took_back_is_the_cause_of_the_abort() {
    let site = Site::postgres();
    let db = site.open::<PgConnection>();
    for script in ["SELECT 1", "SAVEPOINT mine"] {
        let fail = || {
            let raw = &mut *db.connection()?;
            raw.batch_execute(script)?;
            add!(raw, 1)?;
            add!(raw, 1).unwrap_err();
            add!(raw, 2).unwrap_err();
            Ok(())
        };
        let error = required(fail).unwrap_err().to_string();
        assert!(error.contains("duplicate key"), "{error}");
        let contained = required(|| {
            assert_eq!(kind(Scope::new(Mode::Nested).run(fail)), ErrorKind::Aborted);
            diesel::delete(account::table).execute(&mut db.connection()?)
        });
        assert_eq!(contained, Ok(0));
    }
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn a_failure_among_unread_rows_commits_nothing() {
    let site = Site::postgres();
    let db = site.open::<PgConnection>();
    let rows = "SELECT i::bigint, 1 / (3 - i)::bigint FROM generate_series(1, 5) i";
    let result = required(|| {
        let mut connection = db.connection()?;
        add!(&mut connection, 1)?;
        diesel::dsl::sql::<account::SqlType>(rows)
            .load_iter::<Account, PgRowByRowLoadingMode>(&mut connection)
            .map(drop)
    });
    assert_eq!(kind(result), ErrorKind::Aborted);
    let result = required(|| {
        let mut connection = db.connection()?;
        add!(&mut connection, 1)?;
        drop(connection.batch_execute(&format!("COPY ({rows}) TO STDOUT")));
        Ok(())
    });
    assert_eq!(kind(result), ErrorKind::Aborted);
    assert_eq!(ids!(db), [0; 0]);
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn a_conflict_on_the_raw_connection_in_diesels_transaction_is_retried() {
    #[transactional(retry = 1)]
    fn deposit(db: &Db<PgConnection>) -> QueryResult<u32> {
        let update = || diesel::update(account::table).set(account::cents.eq(account::cents + 1));
        let attempt = Transaction::require().unwrap().attempt();
        let raw = &mut *db.connection()?;
        account::table.load::<Account>(raw)?;
        if attempt == 1 {
            update().execute(&mut db.pool().get().unwrap())?;
        }
        drop(raw.transaction(|it| update().execute(it)));
        Ok(attempt)
    }

    let site = Site::postgres();
    let db = site.open::<PgConnection>();
    add!(&mut db.connection().unwrap(), 1).unwrap();
    assert_eq!(deposit(&db), Ok(2));
    let found = account::table.first(&mut db.connection().unwrap());
    assert_eq!(found, Ok(Account { id: 1, cents: 2 }));
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn a_timeout_frees_the_locks_of_a_guard_that_is_still_held() {
    let site = Site::postgres();
    let db = site.open::<PgConnection>();
    let mut rival = db.pool().get().unwrap();
    rival.batch_execute("SET lock_timeout = '20s'").unwrap();
    let result = Scope::default().timeout(Duration::from_secs(2)).run(|| {
        let mut connection = db.connection()?;
        add!(&mut connection, 1)?;
        add!(&mut rival, 1).unwrap();
        assert_eq!(kind(add!(&mut connection, 2)), ErrorKind::TimedOut);
        Ok(())
    });
    assert_eq!(kind(result), ErrorKind::TimedOut);
    assert_eq!(ids!(db), [1]);
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn read_only_roots_go_to_the_replica() {
    #[transactional(read_only)]
    fn read(db: &Db<PgConnection>) -> QueryResult<Vec<i64>> {
        Ok(ids!(db))
    }

    let sites = [Site::postgres(), Site::postgres()];
    let db = sites[0]
        .open::<PgConnection>()
        .with_replica(&sites[1].open());
    required(|| add!(&mut db.connection()?, 1)).unwrap();
    assert_eq!((ids!(db), read(&db).unwrap()), (vec![1], vec![]));
}

macro_rules! costs_what_diesel_does {
    ($name:ident, $connection:ident, $url:expr) => {
        #[test]
        #[ignore = "needs a server; run scripts/test"]
        fn $name() {
            let (_site, url): (Site, String) = $url;
            let proxy = Proxy::start(&url);
            let db = Db::<$connection>::open(&proxy.url()).unwrap();
            db.connection().unwrap().batch_execute(SCHEMA).unwrap();
            let mut plain = $connection::establish(&proxy.url()).unwrap();
            let update = || diesel::update(account::table).set(account::cents.eq(1));
            let count = |work: &mut dyn FnMut() -> QueryResult<usize>| {
                work().unwrap();
                let before = proxy.round_trips();
                (0..10).try_for_each(|_| work().map(drop)).unwrap();
                // Rounded, since MySQL's unanswered closing of a statement may be counted late.
                (proxy.round_trips() - before + 5) / 10
            };
            let ours = || update().execute(&mut db.connection()?);
            assert_eq!(
                count(&mut || required(|| ours().and(ours()))),
                count(
                    &mut || plain.transaction(|it| update().execute(it).and(update().execute(it)))
                ),
            );
            assert_eq!(
                count(&mut || ours()),
                count(&mut || update().execute(&mut plain))
            );
            assert_eq!(
                count(&mut || db.connection()?.transaction(|it| update().execute(it))),
                count(&mut || plain.transaction(|it| update().execute(it))),
            );
        }
    };
}

fn spelled(site: Site, scheme: &str) -> (Site, String) {
    let url = format!("{scheme}:{}", site.url.split_once(':').unwrap().1);
    (site, url)
}

costs_what_diesel_does!(
    postgres_takes_no_extra_round_trip,
    PgConnection,
    spelled(Site::postgres(), "postgres")
);
costs_what_diesel_does!(
    mysql_takes_no_extra_round_trip,
    MysqlConnection,
    spelled(Site::mysql(), "mysql")
);
costs_what_diesel_does!(
    mariadb_takes_no_extra_round_trip,
    MariadbConnection,
    spelled(Site::mysql(), "mariadb")
);

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn a_failed_copy_is_contained_whatever_words_its_error_has() {
    let site = Site::postgres();
    let db = site.open::<PgConnection>();
    let rename = "ALTER INDEX account_pkey RENAME TO connection_key";
    db.connection().unwrap().batch_execute(rename).unwrap();
    let copy = || {
        let row = |to: &mut dyn std::io::Write| {
            to.write_all(b"1\t0\n").unwrap();
            QueryResult::Ok(())
        };
        let copy = diesel::copy_from(account::table).from_raw_data(account::table, row);
        copy.execute(&mut *db.connection()?)
    };
    required(|| {
        copy()?;
        let error = Scope::new(Mode::Nested).run(copy).unwrap_err().to_string();
        assert!(error.contains("connection_key"), "{error}");
        add!(&mut db.connection()?, 2)
    })
    .unwrap();
    assert_eq!(ids!(db), [1, 2]);
}

#[test]
#[ignore = "needs MariaDB; run scripts/test"]
fn a_rollback_after_a_procedures_first_result_is_not_missed() {
    let site = Site::mysql();
    let db = site.open::<MysqlConnection>();
    let procedure = "CREATE PROCEDURE work() \
                     BEGIN INSERT INTO account VALUES (1, 0); SELECT 'failed'; ROLLBACK; END";
    db.connection().unwrap().batch_execute(procedure).unwrap();
    let call = || diesel::sql_query("CALL work()").execute(&mut db.connection()?);
    assert_eq!(kind(required(call)), ErrorKind::InDoubt);
    assert_eq!(ids!(db), [0; 0]);
}

#[test]
#[ignore = "needs MariaDB; run scripts/test"]
fn a_commit_that_mysql_has_stopped_answering_ends_in_doubt() {
    let site = Site::mysql();
    let outside = site.open::<MysqlConnection>();
    let proxy = Proxy::start(&site.url);
    let db = Db::<MysqlConnection>::open(&proxy.url()).unwrap();
    proxy.mute_after("COMMIT AND");
    let result = required(|| add!(&mut db.connection()?, 1));
    assert_eq!(kind(result), ErrorKind::InDoubt);
    assert_eq!(ids!(outside), [1]);
}

/// How long the kernel lets the connection with this local port be idle before it probes the network.
#[cfg(target_os = "linux")]
fn time_to_keepalive(port: i32) -> Option<Duration> {
    const KEEPALIVE_TIMER: &str = "02:";
    let sockets = std::fs::read_to_string("/proc/net/tcp").unwrap();
    let mut sockets = (sockets.lines()).map(|it| Vec::from_iter(it.split_whitespace()));
    let own = sockets.find(|it| it[1].ends_with(&format!(":{port:04X}")) && it[3] == "01")?;
    let hundredths = u64::from_str_radix(own[5].strip_prefix(KEEPALIVE_TIMER)?, 16).unwrap();
    Some(Duration::from_millis(hundredths * 10))
}

#[test]
#[cfg(target_os = "linux")]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn a_connection_that_txn_opens_notices_a_silent_network_unless_its_url_says_otherwise() {
    let site = Site::postgres();
    let bare = site.url.split('?').next().unwrap();
    for (query, seconds) in [
        ("", 1..=30),
        ("?", 1..=30),
        ("?application_name=shop", 1..=30),
        ("?keepalives_idle=600", 500..=600),
    ] {
        let db = Db::<PgConnection>::open(&format!("{bare}{query}")).unwrap();
        let port = diesel::dsl::sql::<diesel::sql_types::Integer>("inet_client_port()");
        let port = (diesel::select(port).get_result(&mut db.connection().unwrap())).unwrap();
        // Another timer shows until the last packet has been acknowledged.
        let left = (0..100).find_map(|_| {
            std::thread::sleep(Duration::from_millis(10));
            time_to_keepalive(port)
        });
        assert!(
            seconds.contains(&left.unwrap().as_secs()),
            "{query}: {left:?}"
        );
    }
}
