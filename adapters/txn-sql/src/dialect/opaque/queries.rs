//! Queries as prepared statements.

use txn_core::BoxError;

use crate::dialect::kind::Dialect;

/// Whether `sql` is one of the few queries that txn sends unchanged in transaction after
/// transaction, and so is worth keeping prepared.
pub fn is_recurring(dialect: Dialect, sql: &str) -> bool {
    dialect.server().is_some_and(|server| {
        let recurring = [
            Some(server.has().identify),
            Some(server.has().recall_identity),
            server.has().own_time_limit,
            server.receipt(true),
            server.receipt(false),
            Some(server.has().sandbox.activity),
        ];
        recurring.contains(&Some(sql))
    })
}

/// Whether `sql` may be a script or a procedure, whose first set of rows is not its last word.
pub fn may_give_several_results(dialect: Dialect, sql: &str) -> bool {
    dialect.read(sql).is_unsure
}

/// Reads a value in PostgreSQL's binary form, if it is of a type that txn selects.
pub fn postgres_text(oid: u32, bytes: &[u8]) -> Result<String, BoxError> {
    Ok(match oid {
        16 => if bytes == [0] { "f" } else { "t" }.to_owned(),
        20 => i64::from_be_bytes(bytes.try_into()?).to_string(),
        23 => i32::from_be_bytes(bytes.try_into()?).to_string(),
        // `name`, `text`, `char`, `varchar` and `void`.
        19 | 25 | 1042 | 1043 | 2278 => str::from_utf8(bytes)?.to_owned(),
        other => return Err(format!("a value of type {other} cannot be read as text").into()),
    })
}
