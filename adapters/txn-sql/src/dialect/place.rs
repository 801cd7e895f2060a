//! Where a library's tables are, and the SQL that depends on it.

use super::kind::{Dialect, Row};

/// Notes what [`BACK`] restores, and becomes the login and the role that are bound. A scan of a small
/// table would lock all of it for serialization, and stay in the statement's plan when it has grown.
pub(crate) const AS_OWNER: &str = "SELECT pg_catalog.concat(\
    pg_catalog.set_config('txn.login', session_user, true), \
    pg_catalog.set_config('txn.role', pg_catalog.current_setting('role'), true), \
    pg_catalog.set_config('txn.scans', pg_catalog.current_setting('enable_seqscan'), true), \
    CASE WHEN session_user <> ? THEN pg_catalog.set_config('session_authorization', ?, true) END, \
    pg_catalog.set_config('role', ?, true), pg_catalog.set_config('enable_seqscan', 'off', true))";

pub(crate) const BACK: &str = "(SELECT pg_catalog.concat(\
    CASE WHEN session_user <> pg_catalog.current_setting('txn.login') THEN pg_catalog.set_config(\
    'session_authorization', pg_catalog.current_setting('txn.login'), true) END, \
    pg_catalog.set_config('role', pg_catalog.current_setting('txn.role'), true), \
    pg_catalog.set_config('enable_seqscan', pg_catalog.current_setting('txn.scans'), true)))";

/// Starts a library's own transaction. The statistics of a table that fills and empties are always out
/// of date, so each statement is left only the plan that reads an index in order.
pub(crate) const OWN_SETTINGS: &str = "SELECT pg_catalog.concat(\
    pg_catalog.set_config('role', ?, true), pg_catalog.set_config('jit', 'off', true), \
    pg_catalog.set_config('enable_seqscan', 'off', true), \
    pg_catalog.set_config('enable_bitmapscan', 'off', true), \
    pg_catalog.set_config('enable_sort', 'off', true), \
    pg_catalog.set_config('plan_cache_mode', 'force_generic_plan', true))";

/// A schema, as a session with the pool's own set-up sees it.
#[derive(Default)]
pub struct Place {
    pub(crate) schema: Option<String>,
    /// PostgreSQL's `session_user` and `current_user` there.
    pub(crate) login: String,
    pub(crate) role: String,
    /// The database cannot hold every character.
    pub(crate) lacks_unicode: bool,
    pub(crate) standing: Standing,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Standing {
    Missing,
    /// The table is there, and that role has no right to it.
    Closed,
    #[default]
    Usable,
}

impl Place {
    pub(crate) fn named(schema: Option<&str>) -> Place {
        Place {
            schema: schema.map(str::to_owned),
            ..Place::default()
        }
    }

    /// The query whose row [`read`](Self::read) takes, if the server has to be asked.
    pub(crate) fn look(&self, dialect: Dialect, table: &str) -> Option<String> {
        let literal = |text: &str| dialect.rules().literal(text);
        match (dialect, self.schema.as_deref()) {
            (Dialect::Postgres, schema) => Some(format!(
                "SELECT coalesce(n.nspname, {}, 'public')::text, session_user::text, current_user::text, \
                 pg_catalog.current_setting('server_encoding'), CASE WHEN c.oid IS NULL THEN 'missing' \
                 WHEN pg_catalog.has_table_privilege(c.oid, 'INSERT, SELECT') THEN 'usable' ELSE 'closed' END \
                 FROM (SELECT) one LEFT JOIN (pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n \
                 ON n.oid = c.relnamespace) ON c.relname = '{table}' AND {}",
                schema.map_or("pg_catalog.current_schema()".into(), literal),
                schema.map_or("pg_catalog.pg_table_is_visible(c.oid)".into(), |it| {
                    format!("n.nspname = {}", literal(it))
                }),
            )),
            (Dialect::MySql, None) => Some("SELECT DATABASE()".into()),
            _ => None,
        }
    }

    pub(crate) fn read(row: Row) -> Place {
        let [schema, login, role, encoding, standing] =
            [0, 1, 2, 3, 4].map(|at| row.get(at).cloned().unwrap_or_default());
        Place {
            schema: Some(schema).filter(|it| !it.is_empty()),
            login,
            role,
            lacks_unicode: !matches!(&*encoding, "" | "UTF8"),
            standing: match &*standing {
                "missing" => Standing::Missing,
                "closed" => Standing::Closed,
                _ => Standing::Usable,
            },
        }
    }

    /// SQLite's schemas are other files, which do not commit as one. So there it starts the name.
    pub(crate) fn qualify(&self, dialect: Dialect, name: &str, is_table: bool) -> String {
        match &self.schema {
            Some(schema) if dialect == Dialect::Sqlite => {
                dialect.quote(&format!("{schema}_{name}"))
            }
            Some(schema) if is_table => format!("{}.{name}", dialect.quote(schema)),
            _ => name.to_owned(),
        }
    }
}

impl Dialect {
    pub(crate) fn quote(self, name: &str) -> String {
        match self {
            Dialect::MySql => format!("`{}`", name.replace('`', "``")),
            _ => format!("\"{}\"", name.replace('"', "\"\"")),
        }
    }

    /// Milliseconds since 1970, constant within a statement.
    pub(crate) fn now(self) -> &'static str {
        match self {
            Dialect::Postgres => {
                "(pg_catalog.date_part('epoch', pg_catalog.statement_timestamp()) * 1000)::int8"
            }
            Dialect::MySql => {
                "(TIMESTAMPDIFF(MICROSECOND, '1970-01-01', UTC_TIMESTAMP(3)) DIV 1000)"
            }
            Dialect::Sqlite => "CAST((julianday('now') - 2440587.5) * 86400000 AS INTEGER)",
        }
    }
}

txn_core::__debug!(Place { schema });
