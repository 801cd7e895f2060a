//! txn's own statements with bound values, whose types are known without asking.

use std::pin::pin;
use std::sync::Arc;

use futures_util::{FutureExt, TryStreamExt};
use tokio_postgres::types::{FromSql, ToSql, Type};
use tokio_postgres::{Client, Statement};
use txn_core::BoxError;
use txn_sql::{Query, Row, Value, opaque};

use crate::cache::Shape;
use crate::error::Result;
use crate::link::Link;

/// `cache_size` is `None` if statements must not be named.
pub(crate) async fn run(
    link: &Link,
    query: &Query,
    cache_size: Option<usize>,
    is_in_line: impl FnOnce(),
) -> Result<Vec<Row>> {
    let client = link.ready().await?;
    let statement = match cache_size {
        Some(size) => Some(prepare(link, client, &query.sql, size).await?),
        None => None,
    };
    let values = query.values.iter().map(typed);
    let mut sending = pin!(async {
        match &statement {
            Some(it) => {
                client
                    .query_raw(it, Vec::from_iter(values.map(|it| it.0)))
                    .await
            }
            None => {
                client
                    .query_typed_raw(&query.sql, Vec::from_iter(values))
                    .await
            }
        }
    });
    // The first poll puts the whole of it in line.
    let answer = sending.as_mut().now_or_never();
    is_in_line();
    let mut stream = pin!(match answer {
        Some(answer) => answer?,
        None => sending.await?,
    });
    let mut rows = Vec::new();
    while let Some(row) = stream.try_next().await? {
        let text = |at| {
            Ok(row
                .try_get::<_, Option<Text>>(at)?
                .map(|it| it.0)
                .unwrap_or_default())
        };
        rows.push((0..row.len()).map(text).collect::<Result<_>>()?);
    }
    let count = stream.rows_affected().filter(|_| !query.gives_rows);
    rows.extend(count.map(|it| vec![it.to_string()]));
    Ok(rows)
}

async fn prepare(link: &Link, client: &Client, sql: &str, cache_size: usize) -> Result<Statement> {
    let statements = &link.notes().statements;
    if let Some((_, statement)) = statements.lock().get(sql) {
        return Ok(statement.clone());
    }
    let (statement, sql) = (Box::pin(client.prepare(sql)).await?, Arc::from(sql));
    let entry = (Arc::new(Shape::of(&sql, &statement)), statement.clone());
    let mut statements = statements.lock();
    statements.set_capacity(cache_size);
    statements.insert(sql, entry);
    Ok(statement)
}

fn typed(value: &Value) -> (&(dyn ToSql + Sync), Type) {
    match value {
        Value::Integer(it) => (it, Type::INT8),
        Value::Text(it) => (it, Type::TEXT),
        Value::Bytes(it) => (it, Type::BYTEA),
    }
}

struct Text(String);

impl FromSql<'_> for Text {
    fn from_sql(kind: &Type, bytes: &[u8]) -> Result<Text, BoxError> {
        opaque::postgres_text(kind.oid(), bytes).map(Text)
    }

    fn accepts(_: &Type) -> bool {
        true
    }
}
