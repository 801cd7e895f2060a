//! Cancelling the workers' statements and ending their sessions, as an administrator would.
//!
//! Each function returns once the server has found a target and taken the order.

use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;

use super::host::{Host, MYSQL};
use crate::Engine;
use crate::plain::Plain;
use crate::process::PATIENCE;

/// Matches the statements that end a transaction, but not `READ COMMITTED`.
const ENDING: &str = "COMMIT($|[^T])|PREPARE |XA END";

#[derive(Clone, Copy)]
enum Aim {
    Session,
    Statement,
    Ending,
}

pub(super) fn cancel(host: &Host, random: &mut Rng) {
    let aim = random.choice([Aim::Statement, Aim::Ending, Aim::Ending]);
    let (aim, salt) = (aim.unwrap(), random.u32(..));
    match host.engine {
        Engine::Postgres => signal(host, "pg_cancel_backend", &on_postgres(aim), salt),
        _ if host.name == MYSQL => kill(host, "QUERY", "id", aim, salt),
        _ => kill(host, "QUERY ID", "query_id", aim, salt),
    }
}

pub(super) fn end(host: &Host, random: &mut Rng) {
    let aim = random.choice([Aim::Session, Aim::Statement, Aim::Ending]);
    let (aim, salt) = (aim.unwrap(), random.u32(..));
    match host.engine {
        Engine::Postgres => signal(host, "pg_terminate_backend", &on_postgres(aim), salt),
        _ => kill(host, "CONNECTION", "id", aim, salt),
    }
}

pub(super) fn cancel_wait_for_standby(host: &Host) {
    let waiting = "wait_event = 'SyncRep' AND query LIKE '%COMMIT%'";
    signal(host, "pg_cancel_backend", waiting, 0);
    // Long enough for the server to answer the caller.
    thread::sleep(Duration::from_millis(500));
}

fn on_postgres(aim: Aim) -> String {
    match aim {
        Aim::Session => "true".to_owned(),
        Aim::Statement => "state = 'active'".to_owned(),
        Aim::Ending => format!("state = 'active' AND query ~ '{ENDING}'"),
    }
}

fn on_mariadb(aim: Aim) -> String {
    match aim {
        Aim::Session => "command <> 'Killed'".to_owned(),
        Aim::Statement => "command IN ('Query', 'Execute')".to_owned(),
        Aim::Ending => format!("command = 'Query' AND info RLIKE '{ENDING}'"),
    }
}

fn signal(host: &Host, function: &str, condition: &str, salt: u32) {
    let sql = format!(
        "SELECT {function}(pid)::text FROM (SELECT pid FROM pg_stat_get_activity(NULL) \
         WHERE usesysid = '{}'::regrole AND {condition} ORDER BY md5(pid || '{salt}') LIMIT 1) target",
        host.user()
    );
    hunt(host, &sql, |plain| plain.texts(&sql) == ["true"]);
}

fn kill(host: &Host, what: &str, column: &str, aim: Aim, salt: u32) {
    // With no target, `KILL` gets a number that nothing has, and fails.
    let sql = |aim| {
        format!(
            "SET @target = coalesce((SELECT {column} FROM information_schema.processlist \
             WHERE user = '{}' AND {} ORDER BY crc32(id + {salt}) LIMIT 1), {});\
             KILL {what} @target",
            host.user(),
            on_mariadb(aim),
            u32::MAX
        )
    };
    // A plain commit that syncs to memory can be too quick to catch.
    let started = Instant::now();
    let present_aim = || match aim {
        Aim::Ending if started.elapsed() > PATIENCE / 4 => Aim::Statement,
        _ => aim,
    };
    hunt(host, &sql(aim), |plain| {
        plain.try_run(&sql(present_aim())).is_none()
    });
}

fn hunt(host: &Host, sql: &str, hits: impl Fn(&mut Plain) -> bool) {
    let deadline = Instant::now() + PATIENCE;
    Plain::with(&host.as_administrator(), |plain| {
        while !hits(plain) {
            assert!(
                Instant::now() < deadline,
                "{} has no target for {sql}",
                host.name
            );
            thread::sleep(Duration::from_millis(3));
        }
    })
}
