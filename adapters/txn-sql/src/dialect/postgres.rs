//! PostgreSQL.

use std::time::Duration;

use const_format::formatcp;
use txn_core::Isolation::{RepeatableRead, Serializable, Snapshot};
use txn_core::two_phase::{BranchId, Decision};

use super::decisions::Layout;
use super::kind::Row;
use super::rules::{
    Begin, Effect, Extra, Fact, Identity, Mark, Quirks, Requirement, Role, Rules, SandboxRules,
    ServerQuirks, ServerRules, Signal, modes,
};
use crate::support::{Origin, SqlError};

pub(super) struct Postgres;

/// The mark of a transaction: its start, to the microsecond, and its process.
macro_rules! mark {
    ($start:literal, $pid:literal) => {
        concat!(
            "(extract(epoch FROM ",
            $start,
            ") * 1000000)::int8 % 1099511627776 * 4194304 + ",
            $pid
        )
    };
}

const IDENTITY: &str = formatcp!(
    "({})::text || ' ' || pg_catalog.current_setting('statement_timeout')",
    mark!("pg_catalog.now()", "pg_catalog.pg_backend_pid()")
);

/// Sessions are shown and signalled by their login's role, which a default role replaces. This
/// condition is evaluated before the first row, and its effect ends with the statement.
const AS_LOGIN: &str = "(SELECT set_config('role', 'none', true)) IS NOT NULL";

/// Others must not commit on the strength of what a crash or a failover could still take back.
const DURABLY: &str = "pg_catalog.set_config('synchronous_commit', 'on', true) \
    WHERE pg_catalog.current_setting('synchronous_commit') IN ('off', 'local')";

/// Otherwise a statement runs on, with its locks, after its connection is closed.
const CHECK_FOR_HANG_UP: &str = "SET LOCAL client_connection_check_interval = 250";
const OTHER_ROLE: &str = "txn will use its own role in place of ";
const LEAVE_WITNESS: &str = "SET LOCAL txn.witness = 'open'";
const KEEP_IDENTITY: &str =
    formatcp!("SELECT pg_catalog.set_config('txn.identity', {IDENTITY}, false)");

/// The errors that only the work before the commit record can raise: those of constraints,
/// triggers, serialization, locks and foreign tables. Cancels, shutdowns and a lack of resources
/// can also strike after it.
const BEFORE_COMMIT: [&str; 17] = [
    "09", "0A", "0L", "0P", "0Z", "2", "3", "40000", "40001", "40002", "40P01", "42", "44", "45",
    "55", "HV", "P0",
];

pub(super) const QUIRKS: Quirks = Quirks {
    errors_abort: true,
    has_xa: false,
    replicas_are_serializable: false,
    rollback_is_proof: false,
    // A bare `ROLLBACK` would put a warning in the server's log each time.
    reset: "BEGIN;ROLLBACK",
    // A local setting lasts until the next message only inside a transaction.
    transaction_probe: (
        &[
            "SELECT pg_catalog.set_config('txn.probe', 'x', true)",
            "SELECT pg_catalog.current_setting('txn.probe', true)",
        ],
        Some(&["x"]),
    ),
    witness: Some(("SHOW txn.witness", &["open"])),
    requirement: Requirement {
        unmet: "SELECT 'none'::text WHERE current_setting('max_prepared_transactions') = '0'",
        message: "`max_prepared_transactions` is 0; set it to at least `max_connections` in \
                      postgresql.conf and restart the server",
        is_only_a_warning: false,
    },
    layout: (
        "SELECT relnamespace::regnamespace::text, session_user::text, current_user::text \
                     FROM pg_class WHERE oid = 'txn_decision'::regclass",
        |row| {
            let [schema, login, role] =
                [0, 1, 2].map(|at| row.get(at).cloned().unwrap_or_default());
            // Only the role that prepared a branch may finish it.
            let become_owner = format!("SET ROLE \"{}\"", role.replace('"', "\"\""));
            Layout {
                table: format!("{schema}.txn_decision"),
                session_set_up: (role != login).then_some(become_owner),
                login,
                role,
                ..Layout::default()
            }
        },
    ),
    begin_recovery: formatcp!(
        "BEGIN ISOLATION LEVEL READ COMMITTED, READ WRITE;SET LOCAL lock_timeout = '1s';SELECT {DURABLY}"
    ),
    text_type: "TEXT",
};

const SERVER: ServerQuirks = ServerQuirks {
    marks_sessions: false,
    identify: formatcp!("SELECT {IDENTITY}"),
    recall_identity: "SHOW txn.identity",
    drops_cancelled_scripts: false,
    lock_waits: &[formatcp!(
        "SELECT waiter, coalesce({}, blocker), 'sure'::text, \
         (extract(epoch FROM clock_timestamp() - b.xact_start) * 1000000)::int8, \
         (extract(epoch FROM clock_timestamp() - w.xact_start) * 1000000)::int8 \
         FROM pg_stat_activity w CROSS JOIN unnest(CASE w.wait_event_type \
         WHEN 'Lock' THEN pg_blocking_pids(w.pid) END) AS blocker \
         CROSS JOIN unnest(ARRAY[substring(w.application_name FROM ' txn:([0-9]{{1,18}})$')::int8, {}]) \
         AS waiter LEFT JOIN pg_stat_activity b ON b.pid = blocker WHERE waiter IS NOT NULL AND {AS_LOGIN}",
        mark!("b.xact_start", "b.pid"),
        mark!("w.xact_start", "w.pid")
    )],
    own_time_limit: Some("SHOW statement_timeout"),
    has_local_settings: true,
    shows_unreplicated_commits: true,
    sandbox: SandboxRules {
        wish: None,
        // A stray `COMMIT` has to run the cursor's query, and so fails. After that, nothing can write.
        begin: |_| {
            "BEGIN;SET default_transaction_read_only = on;COMMIT;\
                 BEGIN ISOLATION LEVEL READ COMMITTED, READ WRITE;\
                 DECLARE txn_sandbox CURSOR WITH HOLD FOR SELECT 1 / (random() * 0)::int"
                .to_owned()
        },
        requirement: Some(Requirement {
            unmet: "SELECT 'off'::text WHERE current_setting('track_counts') <> 'on'",
            message: "`track_counts` is off, so nothing says what a transaction has touched",
            is_only_a_warning: false,
        }),
        activity: "SELECT relid::regclass::text, (seq_scan + coalesce(idx_scan, 0))::text, \
                 (n_tup_ins + n_tup_upd + n_tup_del)::text FROM pg_stat_xact_user_tables \
                 UNION ALL SELECT 'the schema', '0', sum(pg_stat_get_xact_tuples_inserted(oid) \
                 + pg_stat_get_xact_tuples_updated(oid) + pg_stat_get_xact_tuples_deleted(oid))::text \
                 FROM pg_class WHERE relnamespace = 'pg_catalog'::regnamespace AND relkind = 'r'",
        sees_tables: true,
        inserts_read: None,
        deferred: Some((
            "SELECT 'deferred' FROM pg_trigger WHERE tginitdeferred LIMIT 1",
            "SAVEPOINT txn_check;SET CONSTRAINTS ALL IMMEDIATE;\
                        ROLLBACK TO SAVEPOINT txn_check;RELEASE SAVEPOINT txn_check",
        )),
        read_only: Some("SET LOCAL transaction_read_only = on"),
        keeps_snapshot: |it| matches!(it, RepeatableRead | Snapshot | Serializable),
        reads_lock: |_| false,
    },
    is_replica: "SELECT 'replica'::text WHERE pg_is_in_recovery()",
    prepared: "SELECT gid FROM pg_prepared_xacts WHERE database = current_database()",
    prepared_by_procedure: None,
};

impl Rules for Postgres {
    fn effect(&self, code: &str, _: &SqlError) -> Effect {
        match code {
            "40001" | "40P01" => Effect::Conflict,
            "55P03" => Effect::LockTimeout,
            // The session timeouts, and shutdowns.
            "25P03" | "25P04" => Effect::Connection,
            _ if code.starts_with("57P") => Effect::Connection,
            _ => Effect::Scope,
        }
    }

    fn says(&self, error: &SqlError, fact: Fact) -> bool {
        // Drivers give these with no code, or with one that has other meanings too.
        let words: &[&str] = match fact {
            Fact::WrongLogin => &["authentication failed", "pg_hba.conf", "does not exist"],
            Fact::OtherRole => &[OTHER_ROLE],
            Fact::PoolerIsFull => &["query_wait_timeout"],
            Fact::ReadOnly => &["in a hot standby"],
            Fact::Outdated => &["terminating connection"],
            _ => &[],
        };
        if error.mentions(words) {
            return true;
        }
        let Origin::Database { code, in_routine } = &error.origin else {
            return false;
        };
        let codes: &[&str] = match fact {
            // `transaction_timeout` keeps running during the commit.
            Fact::NotCommitted if code == "25P04" => &[],
            // No routine runs after the commit record.
            Fact::NotCommitted if *in_routine => return true,
            Fact::NotCommitted => &BEFORE_COMMIT,
            Fact::Cancelled => &["57014"],
            Fact::MissingSavepoint => &["25P01", "3B001"],
            Fact::Aftermath => &["25P02"],
            Fact::NotSerializable => &["40001"],
            Fact::NeedsNoTransaction => &["25001"],
            Fact::InTransaction => &["25001", "25P02"],
            Fact::Passing => &["08", "53", "57"],
            Fact::ReadOnly => &["25006"],
            // A changed result, a missing or doubled statement, and types that are gone or changed.
            Fact::Outdated => &["0A000", "26000", "42P05", "XX000", "42804", "42883"],
            Fact::WrongLogin => &["28", "3D000"],
            Fact::Duplicate => &["23505"],
            Fact::NoSuchBranch => &["42704"],
            Fact::BusyBranch => &["55000"],
            Fact::ForeignBranch => &["42501"],
            _ => &[],
        };
        codes.iter().any(|start| code.starts_with(start))
    }

    fn begin(&self, begin: Begin<'_>) -> String {
        let mut sql = String::with_capacity(128);
        // `LOCK TABLE` and `SET TRANSACTION` must come before the snapshot. All transactions of one
        // message have the same start, and so the same mark.
        if begin.identifies && !begin.snapshot_follows {
            sql.extend(["BEGIN;", KEEP_IDENTITY, ";COMMIT;"]);
        }
        sql.push_str("BEGIN");
        sql.extend(modes(begin, "REPEATABLE READ"));
        if begin.may_hang_up {
            sql.extend([";", CHECK_FOR_HANG_UP]);
        }
        if begin.leaves_witness {
            sql.extend([";", LEAVE_WITNESS]);
        }
        if begin.identifies && begin.snapshot_follows {
            sql.extend([";", SERVER.identify]);
            sql.extend(begin.asks_receipt.then_some(", pg_catalog.txid_current()"));
        }
        sql
    }

    fn commit(&self, may_have_failed: bool) -> &'static str {
        match may_have_failed {
            // After an error `COMMIT` rolls back and reports success, but `SHOW` fails.
            true => "SHOW transaction_isolation;COMMIT",
            false => "COMMIT",
        }
    }

    fn literal(&self, text: &str) -> String {
        format!("E'{}'", text.replace('\\', r"\\").replace('\'', "''"))
    }

    /// The body's role comes back afterwards, for its deferred triggers.
    fn record(&self, layout: &Layout, decision: &Decision, role: Role) -> String {
        let insert = layout.insert_decision(decision);
        if role == Role::Usual {
            return format!("{};{insert}", self.expect_role(layout));
        }
        self.block(role, &format!(
            "DECLARE old_login text := session_user; old_role text := pg_catalog.current_setting('role'); \
             BEGIN {} {insert}; \
             PERFORM pg_catalog.set_config('session_authorization', old_login, true) \
             WHERE session_user <> old_login; \
             PERFORM pg_catalog.set_config('role', old_role, true); PERFORM {DURABLY}; END",
            self.switch_role(layout)
        ))
    }
}

impl Postgres {
    /// Makes the commit durable, and fails unless the session has the pool's own role. It gives no
    /// row. Only a failed cast lets plain SQL fail with words of its own.
    fn expect_role(&self, layout: &Layout) -> String {
        format!(
            "SAVEPOINT txn_role;SELECT WHERE CASE WHEN current_user <> {} \
             THEN ('{OTHER_ROLE}' || current_user)::int = 0 \
             WHEN pg_catalog.current_setting('synchronous_commit') IN ('off', 'local') \
             THEN pg_catalog.set_config('synchronous_commit', 'on', true) IS NULL END;\
             RELEASE SAVEPOINT txn_role",
            self.literal(&layout.role)
        )
    }

    /// The server compiles such a block anew each time.
    fn block(&self, role: Role, body: &str) -> String {
        let undo = "ROLLBACK TO SAVEPOINT txn_role;RELEASE SAVEPOINT txn_role;";
        let undo = if role == Role::Other { undo } else { "" };
        format!("{undo}DO {}", self.literal(body))
    }

    /// PL/pgSQL that becomes the pool's own role until the transaction ends.
    fn switch_role(&self, layout: &Layout) -> String {
        let (login, role) = (self.literal(&layout.login), self.literal(&layout.role));
        format!(
            "PERFORM pg_catalog.set_config('session_authorization', {login}, true) \
             WHERE session_user <> {login}; PERFORM pg_catalog.set_config('role', {role}, true);"
        )
    }

    /// Selects from the sessions that are in the marked transaction, or are `named`.
    fn on_marked(&self, value: &str, mark: Mark, named: &str) -> String {
        let own = mark!("xact_start", "pid");
        format!(
            "SELECT {value} FROM pg_stat_activity WHERE {AS_LOGIN} AND ({own} = {mark} OR {named})"
        )
    }

    /// The condition for the sessions that run a statement under a name with this mark.
    fn is_named(&self, mark: Mark) -> String {
        format!(
            "application_name LIKE '% txn:{mark}' AND state = 'active' AND pid <> pg_backend_pid()"
        )
    }
}

impl ServerRules for Postgres {
    fn has(&self) -> &'static ServerQuirks {
        &SERVER
    }

    fn trials(&self) -> Vec<(Extra, String)> {
        let limit = Duration::from_secs(60);
        let time_limit = self.limit_time(Some(limit), true);
        let trials = [
            (Extra::HangUpCheck, CHECK_FOR_HANG_UP),
            (Extra::Witness, LEAVE_WITNESS),
            (Extra::Mark, KEEP_IDENTITY),
            (Extra::TimeLimit, &time_limit),
            (Extra::LockLimit, &self.limit_lock_waits(limit).0),
        ];
        Vec::from(trials.map(|(extra, sql)| (extra, format!("BEGIN;{sql};ROLLBACK"))))
    }

    fn read_identity(&self, values: &[&str]) -> Identity {
        let (mark, time_limit) = match values {
            [time_limit] => (None, Some(time_limit)),
            _ => (values.first(), values.get(1)),
        };
        Identity {
            mark: mark.and_then(|it| it.parse().ok()),
            time_limit: time_limit.and_then(|it| humantime::parse_duration(it).ok()),
            receipt: values.get(2).and_then(|it| it.parse().ok()),
            has_binary_log: false,
        }
    }

    /// A pooler carries this one setting from server session to server session.
    fn name_session(&self, mark: Mark) -> Option<String> {
        Some(format!(
            "SELECT 'SET application_name = ' || pg_catalog.quote_literal(name), \
             pg_catalog.set_config('application_name', pg_catalog.left(name, 40) || ' txn:{mark}', false) \
             FROM pg_catalog.regexp_replace(pg_catalog.current_setting('application_name'), ' txn:[0-9]+$', '') AS name"
        ))
    }

    fn find(&self, mark: Mark) -> String {
        self.on_marked("pid", mark, &self.is_named(mark))
    }

    /// A pooler leaves our name on the sessions that we have had, for clients that have none of
    /// their own. Our statement came before this one and is running, so a sole bearer is ours.
    fn signal(&self, mark: Mark, signal: Signal) -> String {
        let is_named = self.is_named(mark);
        let is_sole_bearer = format!(
            "pid = (SELECT min(pid) FROM pg_stat_activity WHERE {AS_LOGIN} AND {is_named} HAVING count(*) = 1)"
        );
        match signal {
            Signal::Cancel => self.on_marked("pg_cancel_backend(pid)", mark, &is_sole_bearer),
            Signal::Terminate => self.on_marked("pg_terminate_backend(pid)", mark, &is_sole_bearer),
        }
    }

    /// Most transactions have no mark. A look-alike only makes us wait for as long as it runs.
    fn sign_of_life(&self, _: Option<Mark>, waited: Duration) -> Option<String> {
        Some(format!(
            "SELECT pid FROM pg_stat_activity WHERE {AS_LOGIN} AND state = 'active' \
             AND datname = current_database() AND query ~ '(^|;)(COMMIT|DO E|SAVEPOINT txn_role)' \
             AND abs(extract(epoch FROM now() - query_start) - {}) < 2.5",
            waited.as_secs_f32()
        ))
    }

    fn limit_lock_waits(&self, limit: Duration) -> (String, Option<String>) {
        let millis = limit.as_millis().clamp(1, i32::MAX as u128);
        let set = format!(
            "SELECT 1 WHERE CASE WHEN pg_catalog.current_setting('lock_timeout')::interval \
             NOT BETWEEN '1ms' AND '{millis}ms' \
             THEN pg_catalog.set_config('lock_timeout', '{millis}', true) IS NULL END"
        );
        (set, None)
    }

    fn limit_time(&self, limit: Option<Duration>, _: bool) -> String {
        let millis = limit.unwrap_or_default().as_millis();
        format!("SET LOCAL statement_timeout = {millis}")
    }

    /// A write or a row lock gives the transaction an id, and `NOTIFY` does not. Nor does a write to
    /// a foreign table, which shows only in its lock. `pg_locks` is costly, so it is read only if
    /// there is such a table.
    fn receipt(&self, has_written: bool) -> Option<&'static str> {
        Some(match has_written {
            true => "SELECT pg_catalog.txid_current()",
            false => {
                "SELECT coalesce(pg_catalog.txid_current_if_assigned()::text, CASE \
                 WHEN NOT EXISTS (SELECT FROM pg_catalog.pg_foreign_table) THEN 'none' \
                 WHEN EXISTS (SELECT FROM pg_catalog.pg_locks JOIN pg_catalog.pg_foreign_table \
                 ON ftrelid = relation WHERE pid = pg_catalog.pg_backend_pid() \
                 AND mode <> 'AccessShareLock') THEN 'foreign' ELSE 'none' END)"
            }
        })
    }

    /// Only the role that prepares a branch may finish it, so the body's role is left, once its
    /// deferred triggers have run. What comes first also fails after an error, where `PREPARE` would
    /// roll back and report success.
    fn prepare(&self, layout: &Layout, branch: &BranchId, _: u64, role: Role) -> String {
        let first = match role {
            Role::Usual => self.expect_role(layout),
            _ => self.block(role, &format!(
                "BEGIN IF current_user <> {} THEN SET CONSTRAINTS ALL IMMEDIATE; {} END IF; PERFORM {DURABLY}; END",
                self.literal(&layout.role),
                self.switch_role(layout)
            )),
        };
        format!("{first};PREPARE TRANSACTION '{branch}'")
    }

    fn resolve(&self, _: &Layout, branch: &BranchId, commit: bool) -> String {
        let verb = if commit { "COMMIT" } else { "ROLLBACK" };
        format!("{verb} PREPARED '{branch}'")
    }

    fn become_owner(&self, branch: &BranchId) -> Option<String> {
        Some(format!(
            "SELECT 'SET ROLE ' || quote_ident(owner) FROM pg_prepared_xacts WHERE gid = '{branch}'"
        ))
    }

    fn read_prepared(&self, _: &Layout, row: Row) -> Option<String> {
        row.into_iter().next()
    }

    /// `txid_status` fails for an id from the future, as after a restore.
    fn fates(&self, receipts: &[u64]) -> Option<String> {
        let ids: Vec<_> = receipts.iter().map(u64::to_string).collect();
        Some(format!(
            "SELECT coalesce(CASE WHEN id < txid_snapshot_xmax(txid_current_snapshot()) THEN txid_status(id) END, '') \
             FROM unnest('{{{}}}'::bigint[]) WITH ORDINALITY AS receipt (id, place) ORDER BY place",
            ids.join(",")
        ))
    }
}
