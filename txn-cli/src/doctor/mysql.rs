//! What MySQL and MariaDB need.

use txn_core::Error;
use txn_sql::Dialect;

use super::check::Level::{Advice, Problem};
use super::check::{
    Check, EXTRA_CONNECTIONS, NOT_SYNCHRONOUS, READ_ONLY, USE_PRIMARY, Uses, one_line,
};
use crate::database::Database;

const ABOUT: &str = "SELECT CONCAT(QUOTE(LEFT(CURRENT_USER(), CHAR_LENGTH(CURRENT_USER()) - LOCATE('@', REVERSE(CURRENT_USER())))), \
    '@', QUOTE(SUBSTRING_INDEX(CURRENT_USER(), '@', -1))), CONCAT('`', REPLACE(DATABASE(), '`', '``'), '`'), VERSION()";

/// Who is asking, of which server.
struct About {
    login: String,
    schema: String,
    is_mariadb: bool,
    version: Vec<u32>,
}

pub async fn checks(database: &Database, uses: &Uses) -> Result<Vec<Check>, Error> {
    let [login, schema, version] =
        <[String; 3]>::try_from(database.ask(ABOUT).await?.concat()).unwrap_or_default();
    let about = About {
        login,
        schema,
        is_mariadb: version.contains("MariaDB"),
        version: version
            .split(['.', '-'])
            .map_while(|it| it.parse().ok())
            .collect(),
    };
    let mut checks = about.for_any_use();
    checks.extend(uses.tables.iter().flat_map(|it| about.grants_on(it)));
    if uses.tables.contains(&"txn_outbox") || uses.tables.contains(&"txn_once") {
        checks.extend(about.for_libraries());
    }
    if uses.is_coordinated {
        checks.extend(about.for_a_coordinator(uses));
    }
    Ok(checks)
}

impl About {
    fn is_before(&self, mysql: &[u32], mariadb: &[u32]) -> bool {
        self.version[..] < *if self.is_mariadb { mariadb } else { mysql }
    }

    fn for_any_use(&self) -> Vec<Check> {
        let (login, unseen) = (
            &self.login,
            "txn cannot see a callee that waits for its own caller",
        );
        let mut checks = vec![
            Problem.if_rows("SELECT 1 FROM DUAL WHERE CAST(@@global.read_only AS CHAR) NOT IN ('0', 'OFF')", READ_ONLY, USE_PRIMARY),
            Problem.if_refused("SELECT COUNT(*) FROM information_schema.innodb_trx", unseen, format!("GRANT PROCESS ON *.* TO {login};")),
            Problem.if_rows(
                format!("SELECT @@max_connections + 20 FROM information_schema.processlist HAVING COUNT(*) + {EXTRA_CONNECTIONS} > @@max_connections"),
                "there is no room for the connections that txn opens outside its pools",
                "SET GLOBAL max_connections = {0};",
            ),
            Problem.if_rows(
                "SELECT CONCAT('`', REPLACE(table_name, '`', '``'), '`'), engine FROM information_schema.tables \
                 WHERE table_schema = DATABASE() AND engine IN ('MyISAM', 'Aria', 'MEMORY')",
                "{0} is a {1} table, which cannot roll back",
                "ALTER TABLE {0} ENGINE = InnoDB;",
            ),
        ];
        if !self.is_mariadb {
            let grant = format!("GRANT SELECT ON performance_schema.* TO {login};");
            checks.push(Problem.if_refused(
                "SELECT COUNT(*) FROM performance_schema.data_lock_waits",
                unseen,
                grant,
            ));
        }
        checks
    }

    /// `EXPLAIN` needs the statement's own rights, and runs nothing.
    fn grants_on(&self, table: &str) -> Vec<Check> {
        let About { login, schema, .. } = self;
        let statements = [
            ("SELECT", format!("SELECT * FROM {table} WHERE FALSE")),
            ("INSERT", format!("INSERT INTO {table} VALUES ()")),
            ("DELETE", format!("DELETE FROM {table} WHERE FALSE")),
            ("UPDATE", format!("UPDATE {table} SET id = 0 WHERE FALSE")),
        ];
        let needed = statements
            .into_iter()
            .filter(|it| (table, it.0) != ("txn_decision", "UPDATE"));
        let check = |(right, sql)| {
            Problem.if_refused(
                format!("EXPLAIN {sql}"),
                format!("the login lacks {right} on {table}"),
                format!("GRANT {right} ON {schema}.{table} TO {login};"),
            )
        };
        needed.map(check).collect()
    }

    fn for_libraries(&self) -> [Check; 2] {
        [
            Problem.if_rows(
                "SELECT 1 FROM DUAL WHERE @@log_bin AND @@global.binlog_format = 'STATEMENT'",
                "the binary log cannot take txn's own statements",
                "SET GLOBAL binlog_format = ROW;",
            ),
            Problem.if_rows(
                format!(
                    "SELECT VERSION() FROM DUAL WHERE {}",
                    self.is_before(&[8], &[10, 6])
                ),
                "version {0} lacks `SKIP LOCKED`",
                "Upgrade to MySQL 8 or MariaDB 10.6.",
            ),
        ]
    }

    fn for_a_coordinator(&self, uses: &Uses) -> Vec<Check> {
        let (About { login, schema, .. }, level) = (self, uses.coordinator_level());
        let (unsynced, without_xa) = (
            "commits are not synced, so a crash of the machine can split a transaction",
            "Give the coordinator `db.without_xa()`.",
        );
        let is_semi_synchronous = match self.is_mariadb {
            true => "@@rpl_semi_sync_master_enabled",
            false => {
                "EXISTS (SELECT 1 FROM performance_schema.global_variables WHERE variable_name RLIKE '^rpl_semi_sync_(source|master)_enabled' AND variable_value = 'ON')"
            }
        };
        let mut checks = vec![
            level.if_rows("SELECT 1 FROM DUAL WHERE @@innodb_flush_log_at_trx_commit IN (0, 2)", unsynced, "SET GLOBAL innodb_flush_log_at_trx_commit = 1;"),
            level.if_rows("SELECT 1 FROM DUAL WHERE @@log_bin AND @@sync_binlog <> 1", unsynced, "SET GLOBAL sync_binlog = 1;"),
            level.if_refused("XA RECOVER", "recovery cannot list the prepared branches", format!("GRANT XA_RECOVER_ADMIN ON *.* TO {login};")),
            level.if_rows(
                format!("SELECT 1 FROM information_schema.processlist WHERE command LIKE 'Binlog Dump%' AND NOT {is_semi_synchronous} LIMIT 1"),
                NOT_SYNCHRONOUS,
                format!("SET GLOBAL rpl_semi_sync_{}_enabled = ON; -- and its counterpart on each replica", if self.is_mariadb { "master" } else { "source" }),
            ),
            Advice.if_rows(format!("SELECT VERSION() FROM DUAL WHERE @@log_bin AND {}", self.is_before(&[8, 0, 30], &[])), "XA is not crash-safe in version {0} with a binary log", without_xa),
            Advice.if_rows("SHOW VARIABLES WHERE variable_name = 'wsrep_on' AND value = 'ON'", "Galera cannot prepare, so this database can only hold the decision", without_xa),
            Problem.if_rows(
                "SELECT 1 FROM information_schema.tables WHERE table_schema = DATABASE() AND table_name = 'txn_decision' AND NOT EXISTS (SELECT 1 \
                 FROM information_schema.statistics WHERE table_schema = DATABASE() AND table_name = 'txn_decision' AND index_name = 'PRIMARY')",
                "txn_decision has no primary key",
                "ALTER TABLE txn_decision ADD PRIMARY KEY (transaction_id);",
            ),
        ];
        if !uses.tables.contains(&"txn_decision") {
            let ddl = one_line(Dialect::MySql.decision_table_ddl());
            // To prepare it checks the right, and makes nothing.
            checks.push(Advice.if_refused(
                "PREPARE txn_doctor FROM 'CREATE TABLE txn_decision (n INT)'",
                "a coordinator needs the table txn_decision, which the login neither finds nor may make",
                format!("{ddl}; GRANT SELECT, INSERT, DELETE ON {schema}.txn_decision TO {login};"),
            ));
        }
        if !self.is_mariadb {
            checks.push(Advice.if_refused(
                "PREPARE txn_doctor FROM 'CALL txn_prepared()'",
                "through Diesel, a coordinator needs the procedure txn_prepared, or the right to make it",
                format!("GRANT CREATE ROUTINE, EXECUTE ON {schema}.* TO {login};"),
            ));
        }
        checks
    }
}
