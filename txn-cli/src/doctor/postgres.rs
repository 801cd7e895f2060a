//! What PostgreSQL needs.

use txn_sql::Dialect;

use super::check::Level::{Advice, Problem};
use super::check::{
    Check, EXTRA_CONNECTIONS, Level, NOT_SYNCHRONOUS, READ_ONLY, USE_PRIMARY, Uses, one_line,
};

const OURS: &str = "relname IN ('txn_decision', 'txn_outbox', 'txn_outbox_relay', 'txn_once') AND relkind IN ('r', 'p')";

pub fn checks(uses: &Uses) -> Vec<Check> {
    let mut checks = vec![
        Problem.if_rows(
            "SELECT 1 WHERE version() ~ 'CockroachDB|-YB-'",
            "this server does not roll back DDL as PostgreSQL does, and is not supported",
            "Use PostgreSQL.",
        ),
        Problem.if_rows("SELECT 1 WHERE pg_is_in_recovery()", READ_ONLY, USE_PRIMARY),
        // A pooler sets these itself, where a driver sends them as it connects.
        Advice.if_rows(
            "SELECT 1 FROM pg_settings WHERE name IN ('DateStyle', 'TimeZone') HAVING bool_and(source <> 'client')",
            "a pooler seems to lie between, which must be able to follow prepared statements",
            "Set `max_prepared_statements` in PgBouncer 1.21 or later, or turn off the driver's named statements.",
        ),
        Problem.if_rows( "SELECT 1 WHERE current_setting('fsync') = 'off'",
            "`fsync` is off, so a crash of the machine can lose or split a transaction",
            "ALTER SYSTEM SET fsync = on; SELECT pg_reload_conf();",
        ),
        uses.coordinator_level().if_rows(
            "SELECT application_name FROM pg_stat_replication WHERE current_setting('synchronous_standby_names') = '' LIMIT 1",
            NOT_SYNCHRONOUS,
            "ALTER SYSTEM SET synchronous_standby_names = '*'; SELECT pg_reload_conf();",
        ),
        Problem.if_rows(
            format!(
                "SELECT current_setting('max_connections')::int + 20 FROM pg_stat_database HAVING sum(numbackends) + {EXTRA_CONNECTIONS} \
                 > current_setting('max_connections')::int - current_setting('superuser_reserved_connections')::int"
            ),
            "there is no room for the connections that txn opens outside its pools",
            "ALTER SYSTEM SET max_connections = {0}; -- and restart the server",
        ),
        Problem.if_rows(
            format!(
                "SELECT rolconnlimit + 20, quote_ident(rolname) FROM pg_roles WHERE rolname = session_user AND rolconnlimit >= 0 \
                 AND rolconnlimit < {EXTRA_CONNECTIONS} + (SELECT count(*) FROM pg_stat_activity WHERE usename = session_user)"
            ),
            "the login's limit leaves no room for the connections that txn opens outside its pools",
            "ALTER ROLE {1} CONNECTION LIMIT {0};",
        ),
        Problem.if_rows(
            format!(
                "SELECT string_agg(needed, ', '), format('%I.%I', nspname, relname), quote_ident(current_user) \
                 FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace, unnest('{{SELECT,INSERT,UPDATE,DELETE}}'::text[]) needed \
                 WHERE {OURS} AND NOT has_table_privilege(c.oid, needed) AND (relname, needed) <> ('txn_decision', 'UPDATE') GROUP BY 2"
            ),
            "the login lacks {0} on {1}",
            "GRANT {0} ON {1} TO {2};",
        ),
        Problem.if_rows(
            format!(
                "SELECT DISTINCT relnamespace::regnamespace::text, quote_ident(current_user) FROM pg_class \
                 WHERE {OURS} AND NOT has_schema_privilege(relnamespace, 'USAGE')"
            ),
            "the login may not use the schema {0}",
            "GRANT USAGE ON SCHEMA {0} TO {1};",
        ),
        Problem.if_rows(
            format!("SELECT oid::regclass FROM pg_class WHERE {OURS} AND relpersistence = 'u'"),
            "{0} is unlogged, so a crash empties it",
            "ALTER TABLE {0} SET LOGGED;",
        ),
        Problem.if_rows(
            format!(
                "SELECT oid::regclass, CASE relname WHEN 'txn_decision' THEN 'transaction_id' ELSE 'id' END FROM pg_class c \
                 WHERE {OURS} AND NOT EXISTS (SELECT FROM pg_index WHERE indrelid = c.oid AND indisprimary)"
            ),
            "{0} has no primary key",
            "ALTER TABLE {0} ADD PRIMARY KEY ({1});",
        ),
    ];
    if uses.is_coordinated {
        checks.extend(for_a_coordinator(uses.coordinator_level()));
    }
    checks
}

fn for_a_coordinator(level: Level) -> [Check; 4] {
    let (prepared, connections) = (
        "current_setting('max_prepared_transactions')::int",
        "current_setting('max_connections')::int",
    );
    let raise = "ALTER SYSTEM SET max_prepared_transactions = {0}; -- and restart the server";
    [
        level.if_rows(format!("SELECT {connections} WHERE {prepared} = 0"), "`max_prepared_transactions` is 0, so no coordinator can start", raise),
        Advice.if_rows(
            format!("SELECT {connections} WHERE {prepared} BETWEEN 1 AND {connections} - 1"),
            "`max_prepared_transactions` is below `max_connections`, so commits across databases can fail under load",
            raise,
        ),
        level.if_rows(
            "SELECT quote_ident(current_user) WHERE NOT has_language_privilege('plpgsql', 'USAGE')",
            "a coordinator needs the language plpgsql",
            "GRANT USAGE ON LANGUAGE plpgsql TO {0};",
        ),
        level.if_rows(
            "SELECT quote_ident(current_user) WHERE to_regclass('txn_decision') IS NULL \
             AND has_schema_privilege(current_schema(), 'CREATE') IS NOT TRUE",
            "a coordinator needs the table txn_decision, which the login neither finds nor may make",
            format!("{}; GRANT SELECT, INSERT, DELETE ON txn_decision TO {{0}};", one_line(Dialect::Postgres.decision_table_ddl())),
        ),
    ]
}
