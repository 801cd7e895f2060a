//! MySQL and MariaDB. The XA ids are a stored format.

use std::time::Duration;

use const_format::formatcp;
use txn_core::two_phase::BranchId;
use txn_core::{Isolation, TransactionId};

use super::decisions::Layout;
use super::kind::Row;
use super::rules::{
    Begin, Effect, Extra, Fact, Identity, Mark, Quirks, Requirement, Role, Rules, SandboxRules,
    ServerQuirks, ServerRules, Signal, modes,
};
use crate::support::{SqlError, unique_number};

pub(super) struct MySql;

/// The upper half of a mark, which tells this run of this server from any other. A `UUID` ends in
/// the machine and a number drawn at start. The lower half is the session's id.
const RUN: &str = "(CRC32(CONCAT(@@hostname, @@port, RIGHT(UUID(), 17))) << 32)";

/// A session's `completion_type` could make these begin another transaction, or disconnect.
const COMMIT: &str = "COMMIT AND NO CHAIN NO RELEASE;SET autocommit = 1";
const ROLLBACK: &str = "ROLLBACK AND NO CHAIN NO RELEASE;SET autocommit = 1";

/// Only warning 1196 says that a rollback has left rows in a table such as MyISAM's, and drivers
/// hide warnings. After a deadlock it has come with the failed statement.
const READ_LAST_WARNING: &str = "GET DIAGNOSTICS @txn_count = NUMBER;\
    GET DIAGNOSTICS CONDITION @txn_count @txn_before = MYSQL_ERRNO";
const READ_WARNING: &str = "GET DIAGNOSTICS CONDITION 1 @txn_after = MYSQL_ERRNO";
/// MariaDB gives the same warning for a temporary table that was made or dropped.
const HAS_NO_TEMPORARY_TABLES: &str = "/*M! AND NOT (SELECT SUM(variable_value) \
    FROM information_schema.session_status WHERE variable_name IN \
    ('COM_CREATE_TEMPORARY_TABLE', 'COM_DROP_TEMPORARY_TABLE')) */";

/// After a rollback: overflows a sum if there was such a warning and `condition` holds. A read of no
/// warning assigns nothing, so the variables are cleared for the next.
fn fail_if_warned(condition: &str) -> String {
    format!(
        "{READ_WARNING};SET @txn_kept = ~0 + ((1196 IN (@txn_before, @txn_after)) IS TRUE {condition}), \
         @txn_before = NULL, @txn_after = NULL"
    )
}

/// A proxy that shares sessions keeps one that has a variable for its client alone.
const IDENTIFY: &str =
    formatcp!("SELECT CAST(@txn_mark := {RUN} + CONNECTION_ID() AS CHAR) /*M! , @@log_bin */");
const SELECT_WAITER_AND_BLOCKER: &str = formatcp!(
    "SELECT CAST({RUN} + w.trx_mysql_thread_id AS CHAR), CAST({RUN} + b.trx_mysql_thread_id AS CHAR)"
);

pub(super) const QUIRKS: Quirks = Quirks {
    errors_abort: false,
    has_xa: true,
    replicas_are_serializable: true,
    rollback_is_proof: false,
    reset: ROLLBACK,
    // A savepoint lasts until the next statement only inside a transaction.
    transaction_probe: (
        &["SAVEPOINT txn_probe;RELEASE SAVEPOINT txn_probe"],
        Some(&[]),
    ),
    witness: Some(("RELEASE SAVEPOINT txn_witness", &[])),
    requirement: Requirement {
        unmet: "SELECT 'lax' FROM DUAL WHERE @@innodb_flush_log_at_trx_commit IN (0, 2) \
                    OR @@log_bin AND @@sync_binlog <> 1",
        message: "does not sync each commit, so a crash of its machine can split a transaction; \
                      set `innodb_flush_log_at_trx_commit = 1`, and with a binary log `sync_binlog = 1`",
        is_only_a_warning: true,
    },
    layout: ("SELECT DATABASE()", |row| {
        let database = row.concat();
        let set_up = "SET SESSION innodb_lock_wait_timeout = 1, lock_wait_timeout = 5, \
                          autocommit = 1, completion_type = 0, sql_select_limit = 4294967295;\
                          SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED, READ WRITE";
        Layout {
            table: format!("`{}`.txn_decision", database.replace('`', "``")),
            format_id: format_id(&database),
            session_set_up: Some(set_up.to_owned()),
            ..Layout::default()
        }
    }),
    begin_recovery: "START TRANSACTION",
    text_type: "CHAR",
};

const SERVER: ServerQuirks = ServerQuirks {
    marks_sessions: true,
    identify: IDENTIFY,
    recall_identity: IDENTIFY,
    drops_cancelled_scripts: true,
    // MariaDB gives the id 0 to every transaction that has only read, so any of those that held a
    // lock when the wait began may be the blocker.
    lock_waits: &[
        formatcp!(
            "{SELECT_WAITER_AND_BLOCKER}, IF(b.trx_id = 0, 'maybe', 'sure') \
                 FROM information_schema.innodb_lock_waits l \
                 JOIN information_schema.innodb_trx w ON w.trx_id = l.requesting_trx_id \
                 AND w.trx_requested_lock_id = l.requested_lock_id \
                 JOIN information_schema.innodb_trx b ON b.trx_id = l.blocking_trx_id \
                 AND b.trx_mysql_thread_id <> w.trx_mysql_thread_id \
                 AND (b.trx_id <> 0 OR b.trx_lock_structs > 0 AND b.trx_started <= w.trx_wait_started)"
        ),
        formatcp!(
            "{SELECT_WAITER_AND_BLOCKER}, 'sure' \
                 FROM performance_schema.data_lock_waits l \
                 JOIN information_schema.innodb_trx w ON w.trx_id = l.requesting_engine_transaction_id \
                 JOIN information_schema.innodb_trx b ON b.trx_id = l.blocking_engine_transaction_id"
        ),
    ],
    own_time_limit: None,
    has_local_settings: false,
    shows_unreplicated_commits: false,
    sandbox: SandboxRules {
        // MySQL allows temporary tables only in an XA transaction that cannot be detached.
        wish: Some("SET autocommit = 1 /*!80029 , xa_detach_on_prepare = OFF */"),
        // In XA the server refuses every commit. This one is never prepared.
        begin: |with_xa| {
            let xid = format!("'txn.sandbox','{}'", unique_number());
            MySql.begin(Begin {
                isolation: Some(Isolation::ReadCommitted),
                xid: with_xa.then_some(&xid),
                ..Begin::default()
            })
        },
        requirement: None,
        activity: "SHOW SESSION STATUS WHERE Variable_name IN \
                       ('Handler_write', 'Handler_update', 'Handler_delete', 'Com_insert', \
                       'Com_insert_select', 'Com_replace', 'Com_replace_select', 'Com_update', \
                       'Com_update_multi', 'Com_delete', 'Com_delete_multi', 'Com_load')",
        sees_tables: false,
        inserts_read: Some(
            "SELECT 'key' FROM information_schema.referential_constraints \
                 WHERE constraint_schema = DATABASE() \
                 UNION SELECT 'trigger' FROM information_schema.triggers WHERE trigger_schema = DATABASE() \
                 UNION SELECT 'function' FROM information_schema.routines WHERE routine_schema = DATABASE()",
        ),
        deferred: None,
        read_only: None,
        keeps_snapshot: |it| matches!(it, Isolation::RepeatableRead | Isolation::Unspecified),
        reads_lock: |it| matches!(it, Isolation::Snapshot | Isolation::Serializable),
    },
    // A number until MariaDB 12, and a word from then on.
    is_replica: "SELECT 'replica' FROM DUAL WHERE CAST(@@global.read_only AS CHAR) NOT IN ('0', 'OFF')",
    prepared: "XA RECOVER",
    prepared_by_procedure: Some((
        "CALL txn_prepared()",
        "CREATE PROCEDURE txn_prepared() SQL SECURITY INVOKER XA RECOVER",
    )),
};

impl Rules for MySql {
    fn effect(&self, code: &str, error: &SqlError) -> Effect {
        match code {
            // The last is Group Replication's.
            "1213" | "1020" | "1613" | "1614" | "3101" => Effect::Conflict,
            // The second is MySQL's for `NOWAIT`.
            "1205" | "3572" => Effect::LockTimeout,
            // What follows a deadlock that a procedure's handler has swallowed.
            "1399" if error.to_string().contains("ROLLBACK ONLY") => Effect::Conflict,
            // A script or procedure whose `ROLLBACK` was refused must not have its work kept.
            "1399" => Effect::RefusedEnding,
            // The lock table is full; the branch was rolled back.
            "1206" | "1402" => Effect::Transaction,
            // Shutdown, network faults, an error during commit, a killed or idle session.
            "1053" | "1152" | "1153" | "1154" | "1155" | "1156" | "1157" | "1158" | "1159"
            | "1160" | "1161" | "1180" | "1184" | "1927" | "2006" | "2013" | "4031" => {
                Effect::Connection
            }
            _ => Effect::None,
        }
    }

    fn says(&self, error: &SqlError, fact: Fact) -> bool {
        if fact == Fact::WrongLogin && error.mentions(&["Access denied", "Unknown database"]) {
            return true;
        }
        let codes: &[&str] = match fact {
            // A deadlock or a lost certification, the rollbacks of XA, a branch in the wrong state,
            // a wait for a backup's lock, a read-only server, and MySQL's idle timeout.
            Fact::NotCommitted => &[
                "1213", "1020", "3101", "1402", "1613", "1614", "1399", "1205", "1290", "1836",
                "4031",
            ],
            Fact::NothingToRollBack => &["1397", "1402", "1613", "1614"],
            Fact::MissingSavepoint => &["1305"],
            Fact::Aftermath | Fact::NeedsNoTransaction | Fact::InTransaction => &["1399"],
            // Galera's answer to XA, a proxy's, and MySQL's to `XA RECOVER` as a prepared statement.
            Fact::Unsupported => &["1235", "1064", "1295"],
            Fact::Duplicate => &["1062"],
            Fact::NoSuchBranch => &["1397"],
            Fact::EmptyBranch => &["1402"],
            Fact::Passing => &["1317", "1969", "3024"],
            Fact::ReadOnly => &["1290", "1836", "1792"],
            Fact::Outdated => &["1615", "1243"],
            Fact::WrongLogin => &["1044", "1045", "1049"],
            Fact::KeptWrites => &["1690"],
            _ => &[],
        };
        error.code().is_some_and(|code| codes.contains(&code))
    }

    fn begin(&self, begin: Begin<'_>) -> String {
        let mut sql = String::with_capacity(256);
        if begin.identifies {
            sql.extend([SERVER.identify, ";"]);
        }
        // InnoDB's repeatable read loses updates, so it is not snapshot isolation.
        let modes = modes(begin, "SERIALIZABLE");
        if modes != [""; 3] {
            sql.push_str("SET TRANSACTION");
            sql.extend(modes);
            sql.push(';');
        }
        match begin.xid {
            Some(xid) => sql.extend(["XA START ", xid]),
            // Or what follows a deadlock would autocommit.
            None => sql.push_str("SET autocommit = 0;START TRANSACTION"),
        }
        if begin.leaves_witness {
            sql.push_str(";SAVEPOINT txn_witness");
        }
        sql
    }

    fn commit(&self, _: bool) -> &'static str {
        COMMIT
    }

    fn rollbacks(&self, xid: Option<&str>) -> Vec<String> {
        let check = fail_if_warned("");
        match xid {
            // `XA END` fails in a branch that the server has ended.
            Some(xid) => vec![
                format!("{READ_LAST_WARNING};XA END {xid};XA ROLLBACK {xid};{check}"),
                format!("XA ROLLBACK {xid};{check}"),
            ],
            None => {
                let checked = ROLLBACK.replacen(';', &format!(";{check};"), 1);
                vec![format!("{READ_LAST_WARNING};{checked}"), ROLLBACK.into()]
            }
        }
    }

    /// The rollbacks, which XA has refused. Outside XA, also every kind of statement that is not
    /// known to commit nothing.
    fn ending_counts(&self, has_xa: bool) -> Option<&'static str> {
        Some(match has_xa {
            true => "SHOW SESSION STATUS LIKE 'Com_rollback'",
            false => {
                "SHOW SESSION STATUS WHERE Variable_name REGEXP '^Com_' AND Value <> '0' \
                 AND Variable_name NOT REGEXP '^Com_(select|insert|update|delete|replace|do$|call_\
                 |compound_|rollback_|savepoint|release_|show_|stmt_|prepare_|execute_|dealloc_\
                 |signal|resignal|get_diag|admin_|change_db|(create|drop)_temporary)'"
            }
        })
    }

    fn literal(&self, text: &str) -> String {
        format!("_utf8mb4 X'{}'", hex::encode(text))
    }

    /// Given a list, InnoDB may scan the table and wait for every live decision and marker.
    fn delete_decisions(&self, layout: &Layout, ids: &[String]) -> String {
        let each = ids.chunks(1).map(|id| layout.delete(id));
        each.collect::<Vec<_>>().join(";")
    }

    /// A MariaDB `DELETE` that is killed while it is planned succeeds, and deletes nothing. The sum
    /// then overflows.
    fn take_back(&self, layout: &Layout, id: String) -> String {
        let delete = layout.delete(&[id]);
        format!("{delete};SET @txn_gone = {} + (ROW_COUNT() <> 1)", u64::MAX)
    }
}

impl MySql {
    fn on_marked(&self, mark: Mark, condition: &str) -> String {
        let id = mark as u32;
        format!(
            "SELECT id FROM information_schema.processlist \
             WHERE id = {id} AND {RUN} + {id} = {mark}{condition}"
        )
    }
}

impl ServerRules for MySql {
    fn has(&self) -> &'static ServerQuirks {
        &SERVER
    }

    fn trials(&self) -> Vec<(Extra, String)> {
        let (set, restore) = self.limit_lock_waits(Duration::MAX);
        let lock_limit = format!("{set};{}", restore.unwrap_or_default());
        vec![
            (Extra::Mark, IDENTIFY.to_owned()),
            (Extra::TimeLimit, self.limit_time(None, true)),
            (Extra::LockLimit, lock_limit),
        ]
    }

    fn check_undone(&self, may_have_made_tables: bool) -> Option<String> {
        Some(fail_if_warned(match may_have_made_tables {
            true => HAS_NO_TEMPORARY_TABLES,
            false => "",
        }))
    }

    fn read_identity(&self, values: &[&str]) -> Identity {
        let number = |at: usize| values.get(at).and_then(|it| it.parse().ok());
        Identity {
            mark: number(0),
            has_binary_log: number(1) == Some(1),
            ..Identity::default()
        }
    }

    fn find(&self, mark: Mark) -> String {
        self.on_marked(mark, "")
    }

    /// On Galera, an idle session that has had a `KILL QUERY` ignores `KILL CONNECTION`.
    fn is_idle(&self, mark: Mark) -> Option<String> {
        Some(self.on_marked(mark, " AND command = 'Sleep'"))
    }

    /// On any other server the statement stops only itself.
    fn signal(&self, mark: Mark, signal: Signal) -> String {
        let what = match signal {
            Signal::Cancel => "QUERY",
            Signal::Terminate => "CONNECTION",
        };
        let id = mark as u32;
        format!("KILL {what} IF({RUN} + {id} = {mark}, {id}, CONNECTION_ID())")
    }

    /// An idle session that has had a `KILL QUERY` shows as `Killed`.
    fn sign_of_life(&self, mark: Option<Mark>, _: Duration) -> Option<String> {
        let is_busy = " AND NOT (command IN ('Sleep', 'Killed') AND info IS NULL)";
        Some(self.on_marked(mark?, is_busy))
    }

    fn anonymous_wait(&self, mark: Mark) -> Option<String> {
        Some(self.on_marked(mark, " AND state LIKE 'Waiting for%metadata lock'"))
    }

    /// What the body sets meanwhile stays.
    fn limit_lock_waits(&self, limit: Duration) -> (String, Option<String>) {
        let seconds = limit.as_millis().clamp(1, i32::MAX as u128).div_ceil(1000);
        let settings = ["innodb_lock_wait_timeout", "lock_wait_timeout"];
        let set = settings.map(|it| {
            format!("@txn_{it} = @@{it}, SESSION {it} = CAST(LEAST(@@{it}, {seconds}) AS UNSIGNED)")
        });
        let restore = settings.map(|it| {
            format!(
                "SESSION {it} = CAST(IF(@@{it} = LEAST(@txn_{it}, {seconds}), @txn_{it}, @@{it}) AS UNSIGNED)"
            )
        });
        let [set, restore] = [set, restore].map(|it| format!("SET {}", it.join(", ")));
        (set, Some(restore))
    }

    /// Only MariaDB can limit a statement that writes. A limit that we did not send is the body's.
    /// `SET` works out all its values before it changes any.
    fn limit_time(&self, limit: Option<Duration>, is_first: bool) -> String {
        let own = match is_first {
            true => "@@max_statement_time",
            false => {
                "IF(ABS(@@max_statement_time - @txn_sent) < 1e-5, @txn_time, @@max_statement_time)"
            }
        };
        let limit = match limit.map(|it| it.as_secs_f64()) {
            Some(it) => format!("IF({own} > 0, LEAST({own}, {it:.3}), {it:.3})"),
            None => own.to_owned(),
        };
        format!(
            "SET @txn_time = 0 /*M! + {own}, @txn_sent = {limit}, SESSION max_statement_time = {limit} */"
        )
    }

    fn trial_branch(&self) -> Option<String> {
        let xid = format!("'txn.trial','{}'", unique_number());
        Some(format!("XA START {xid};XA END {xid};XA ROLLBACK {xid}"))
    }

    /// The marker's row lock and the named lock are explained where recovery reads them.
    fn prepare(&self, layout: &Layout, branch: &BranchId, receipt: u64, _: Role) -> String {
        let (mark, xid) = (self.touch_marker(layout, receipt), layout.xid(branch));
        let lock = owner_lock(branch);
        format!("{mark};DO GET_LOCK({lock}, 0);XA END {xid};XA PREPARE {xid}")
    }

    fn after_prepare(&self, branch: &BranchId) -> Option<String> {
        Some(format!("DO RELEASE_LOCK({})", owner_lock(branch)))
    }

    fn resolve(&self, layout: &Layout, branch: &BranchId, commit: bool) -> String {
        let verb = if commit { "COMMIT" } else { "ROLLBACK" };
        format!("XA {verb} {}", layout.xid(branch))
    }

    fn read_prepared(&self, layout: &Layout, row: Row) -> Option<String> {
        let (format, global, qualifier) = read_xid(&row)?;
        (format == layout.format_id).then(|| format!("{global}.{qualifier}"))
    }

    fn owner_of(&self, branch: &BranchId) -> Option<String> {
        Some(format!("IS_USED_LOCK({})", owner_lock(branch)))
    }
}

impl Layout {
    /// The quoted XA id of a coordinator's branch.
    pub fn xid(&self, branch: &BranchId) -> String {
        let (global, qualifier) = branch.xa_parts();
        format!("'{global}','{qualifier}',{}", self.format_id)
    }
}

/// A query that has a row on the server with this id, while it is a primary.
pub(crate) fn is_primary(server: u64) -> String {
    format!(
        "SELECT 'same' FROM DUAL WHERE @@server_id = {server} \
         AND CAST(@@global.read_only AS CHAR) IN ('0', 'OFF')"
    )
}

/// The server and the quoted id of a transaction with no coordinator that an earlier release
/// prepared, from a row of `XA RECOVER`. Its text is made anew, so nothing that other software has put in an id reaches SQL.
pub(crate) fn read_lone_xid(row: Row) -> Option<(u64, String)> {
    let (format, global, qualifier) = read_xid(&row)?;
    let transaction: TransactionId = global.strip_prefix("txn.")?.parse().ok()?;
    let (server, number) = qualifier.split_once('.')?;
    let (server, number): (u64, u64) = (server.parse().ok()?, number.parse().ok()?);
    (format == 1).then(|| (server, format!("'txn.{transaction}','{server}.{number}'")))
}

/// The format id and the two parts of the id in a row of `XA RECOVER`.
fn read_xid(row: &[String]) -> Option<(u32, &str, &str)> {
    let [format, global_length, _, data] = row else {
        return None;
    };
    let (global, qualifier) = data.split_at_checked(global_length.parse().ok()?)?;
    Some((format.parse().ok()?, global, qualifier))
}

/// FNV-1a of the database's name, cut to the 31 bits that XA allows.
fn format_id(database: &str) -> u32 {
    let step = |hash: u32, byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193);
    database.bytes().fold(0x811c_9dc5, step) & 0x7fff_ffff
}

/// The named lock that a session holds while its branch is prepared.
fn owner_lock(branch: &BranchId) -> String {
    let resource = branch.xa_parts().1.split('.').next().unwrap_or_default();
    format!("'txn.{}.{resource}'", branch.transaction())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_format_id_is_as_it_was_released() {
        // FNV-1a's published values, less the top bit.
        assert_eq!(format_id("a"), 0xe40c_292c & 0x7fff_ffff);
        assert_eq!(format_id("foobar"), 0xbf9c_f968 & 0x7fff_ffff);
    }

    #[test]
    fn only_ids_of_the_released_form_are_taken_for_ours() {
        let read = |format: &str, data: &str| {
            read_lone_xid([format, "30", "4", data].map(str::to_owned).to_vec())
        };
        let data = "txn.0123456789abcdefghijklmnop7.42";
        let xid = "'txn.0123456789abcdefghijklmnop','7.42'";
        assert_eq!(read("1", data), Some((7, xid.to_owned())));
        assert_eq!(read("2", data), None);
        assert_eq!(read("1", "txn.0123456789abcdefghijklmnop7.';"), None);
        assert_eq!(read("1", "app.0123456789abcdefghijklmnop7.42"), None);
    }
}
