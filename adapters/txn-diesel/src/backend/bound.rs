//! txn's own statements with bound values, as Diesel queries.

use diesel::QueryResult;
use diesel::backend::Backend;
use diesel::query_builder::{AstPass, Query, QueryFragment, QueryId};
use diesel::serialize::ToSql;
use diesel::sql_types::{BigInt, Binary, Text, Untyped};
use txn_sql::Value;

/// Any backend can run it.
#[derive(Debug)]
pub struct Bound<'a>(pub &'a txn_sql::Query);

impl<DB: Backend> QueryFragment<DB> for Bound<'_>
where
    i64: ToSql<BigInt, DB>,
    str: ToSql<Text, DB>,
    [u8]: ToSql<Binary, DB>,
{
    fn walk_ast<'b>(&'b self, mut pass: AstPass<'_, 'b, DB>) -> QueryResult<()> {
        self.0.pieces().try_for_each(|(text, value)| {
            pass.push_sql(text);
            match value {
                Some(Value::Integer(it)) => pass.push_bind_param::<BigInt, i64>(it),
                Some(Value::Text(it)) => pass.push_bind_param::<Text, str>(it),
                Some(Value::Bytes(it)) => pass.push_bind_param::<Binary, [u8]>(it),
                None => Ok(()),
            }
        })
    }
}

/// The connection's cache knows it by its text.
impl QueryId for Bound<'_> {
    type QueryId = ();

    const HAS_STATIC_QUERY_ID: bool = false;
}

impl Query for Bound<'_> {
    type SqlType = Untyped;
}
