//! `&db` as an sqlx executor. Each call becomes a statement that owns all it needs, so that it can
//! finish in the background.

use std::future::ready;

use futures_util::future::{BoxFuture, TryFutureExt};
use futures_util::stream::{BoxStream, TryStreamExt};
use sqlx::{Arguments, Describe, Either, Error, Execute, Executor, Result, Row, SqlStr};
use txn_core::Transaction;
use txn_sql::{Database, Dialect, Output, Statement};

use crate::driver::{Link, Sqlx};
use crate::owned::Owned;
use crate::{Backend, Db};

type Step<DB> = Either<<DB as sqlx::Database>::QueryResult, <DB as sqlx::Database>::Row>;

impl<DB: Backend> Owned<DB> {
    /// sqlx parses an unnamed statement in one exchange and binds it in the next. Outside a
    /// transaction a pooler may give that to another session, which would run another client's.
    fn prepare(
        &mut self,
        on: &Database<Sqlx<DB>>,
        made_in: Option<Transaction>,
    ) -> Statement<Sqlx<DB>> {
        let statement = on.statement(made_in, self.sql.as_str());
        let is_unnamed = DB::DIALECT == Dialect::Postgres && !self.persistent;
        if let (Ok(Some(arguments)), true) = (&self.arguments, is_unnamed) {
            if arguments.len() > 0 || DB::DIALECT.reads_or_writes_rows(self.sql.as_str()) {
                return statement.in_transaction();
            }
            // Such as `VACUUM`, which no transaction can hold. As plain text it takes one exchange.
            if Transaction::current().is_none() {
                self.arguments = Ok(None);
            }
        }
        statement
    }
}

impl<DB: Backend> Db<DB> {
    /// Runs a statement that has one result.
    fn single<'e, 'q, T: Send + 'static>(
        &self,
        query: impl Execute<'q, DB>,
        send: impl FnOnce(&mut Link<DB>, Owned<DB>) -> BoxFuture<'_, Result<T>> + Send + 'static,
    ) -> BoxFuture<'e, Result<T>> {
        let (database, made_in, mut query) =
            (self.0.clone(), Transaction::current(), Owned::new(query));
        Box::pin(async move {
            let statement = query.prepare(&database, made_in);
            statement.run(|link| send(link, query)).await
        })
    }
}

impl<'c, DB: Backend> Executor<'c> for &Db<DB> {
    type Database = DB;

    fn execute<'e, 'q: 'e, E>(self, query: E) -> BoxFuture<'e, Result<DB::QueryResult>>
    where
        E: 'q + Execute<'q, DB>,
    {
        self.single(query, |link, query| link.executor().execute(query))
    }

    fn fetch_all<'e, 'q: 'e, E>(self, query: E) -> BoxFuture<'e, Result<Vec<DB::Row>>>
    where
        E: 'q + Execute<'q, DB>,
    {
        self.single(query, |link, query| link.executor().fetch_all(query))
    }

    fn fetch_optional<'e, 'q: 'e, E>(self, query: E) -> BoxFuture<'e, Result<Option<DB::Row>>>
    where
        E: 'q + Execute<'q, DB>,
    {
        self.single(query, first_row)
    }

    fn fetch_many<'e, 'q: 'e, E>(self, query: E) -> BoxStream<'e, Result<Step<DB>>>
    where
        E: 'q + Execute<'q, DB>,
    {
        let (database, made_in, mut query) =
            (self.0.clone(), Transaction::current(), Owned::new(query));
        let started = async move {
            let statement = query.prepare(&database, made_in);
            (statement.start(|link, output| Box::pin(send_rows(link, query, output)))).await
        };
        let steps = started.try_flatten_stream();
        Box::pin(steps.try_filter_map(|it| ready(Ok(it))))
    }

    fn prepare_with<'e>(
        self,
        sql: SqlStr,
        parameters: &'e [DB::TypeInfo],
    ) -> BoxFuture<'e, Result<DB::Statement>>
    where
        'c: 'e,
    {
        let parameters = parameters.to_vec();
        self.single(sql, |link, query| {
            Box::pin(async move { link.executor().prepare_with(query.sql, &parameters).await })
        })
    }

    fn describe<'e>(self, sql: SqlStr) -> BoxFuture<'e, Result<Describe<DB>>> {
        self.single(sql, |link, query| link.executor().describe(query.sql))
    }
}

fn first_row<DB: Backend>(
    link: &mut Link<DB>,
    query: Owned<DB>,
) -> BoxFuture<'_, Result<Option<DB::Row>>> {
    let may_stop_early = match DB::DIALECT {
        // sqlx would leave the other rows unread, and any error among them for the next statement.
        Dialect::MySql => false,
        // It would skip later statements, and the error of an autocommit after `RETURNING`.
        Dialect::Sqlite => {
            let sql = query.sql.as_str();
            let mut words = sql.as_bytes().windows("RETURNING".len());
            DB::DIALECT.is_query(sql) && !words.any(|it| it.eq_ignore_ascii_case(b"RETURNING"))
        }
        _ => true,
    };
    if may_stop_early {
        return link.executor().fetch_optional(query);
    }
    let keep_first = |first: Option<DB::Row>, row| async { Ok(first.or(Some(row))) };
    Box::pin(link.executor().fetch(query).try_fold(None, keep_first))
}

/// Sends each step of the statement, and gives `None`.
async fn send_rows<DB: Backend>(
    link: &mut Link<DB>,
    query: Owned<DB>,
    mut output: Output<Option<Step<DB>>, Error>,
) -> Result<Option<Step<DB>>> {
    let mut steps = link.executor().fetch_many(query);
    while let Some(step) = steps.try_next().await? {
        output.send(Some(step), size_of_step::<DB>).await?;
    }
    Ok(None)
}

/// About how much memory a step takes while it waits.
fn size_of_step<DB: Backend>(step: &Option<Step<DB>>) -> usize {
    const BOOKKEEPING_PER_VALUE: usize = 32;
    let Some(Either::Right(row)) = step else {
        return size_of_val(step);
    };
    let values = (0..row.len()).map(|at| DB::size(row, at) + BOOKKEEPING_PER_VALUE);
    size_of_val(step) + values.sum::<usize>()
}
