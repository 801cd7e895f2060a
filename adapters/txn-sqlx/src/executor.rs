//! `&db` as an sqlx executor. Each call becomes a statement that owns all it needs, so that it can
//! finish in the background.

use std::future::Future;
use std::task::{Poll, ready};

use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream, TryStreamExt};
use sqlx::error::BoxDynError;
use sqlx::{Arguments, Describe, Either, Error, Execute, Executor, Result, Row, SqlStr};
use txn_core::Transaction;
use txn_sql::{Caller, Database, Dialect, Lease, Output, Running};

use crate::driver::Sqlx;
use crate::{Backend, Db};

type Step<DB> = Either<<DB as sqlx::Database>::QueryResult, <DB as sqlx::Database>::Row>;

/// A query with no borrows.
struct Owned<DB: Backend> {
    sql: SqlStr,
    arguments: std::result::Result<Option<DB::Arguments>, BoxDynError>,
    persistent: bool,
}

impl<DB: Backend> Owned<DB> {
    fn new<'q>(mut query: impl Execute<'q, DB>) -> Owned<DB> {
        Owned {
            arguments: query.take_arguments(),
            persistent: query.persistent(),
            sql: query.sql(),
        }
    }

    /// sqlx parses an unnamed statement in one exchange and binds it in the next. Outside a
    /// transaction a pooler may give that to another session, which would run another client's.
    fn start<T, F>(
        mut self,
        database: &Database<Sqlx<DB>>,
        made_in: Option<Transaction>,
        send: impl FnOnce(Lease<Sqlx<DB>>, Owned<DB>, Output<Result<T>>) -> F + Send + 'static,
    ) -> Running<Result<T>>
    where
        T: Send + 'static,
        F: Future<Output = ()> + Send + 'static,
    {
        let (caller, sql) = (Caller::polling(made_in), self.sql.clone());
        let is_unnamed = DB::DIALECT == Dialect::Postgres && !self.persistent;
        if let (Ok(Some(arguments)), true) = (&self.arguments, is_unnamed) {
            if arguments.len() > 0 || DB::DIALECT.reads_or_writes_rows(sql.as_str()) {
                let send = |lease, output| send(lease, self, output);
                return database.statement_in_transaction(caller, sql.as_str(), send);
            }
            // Such as `VACUUM`, which no transaction can hold. As plain text it takes one exchange.
            if Transaction::current().is_none() {
                self.arguments = Ok(None);
            }
        }
        database.statement(caller, sql.as_str(), |lease, output| {
            send(lease, self, output)
        })
    }
}

impl<DB: Backend> Execute<'_, DB> for Owned<DB> {
    fn sql(self) -> SqlStr {
        self.sql
    }

    fn statement(&self) -> Option<&DB::Statement> {
        None
    }

    fn take_arguments(&mut self) -> std::result::Result<Option<DB::Arguments>, BoxDynError> {
        std::mem::replace(&mut self.arguments, Ok(None))
    }

    fn persistent(&self) -> bool {
        self.persistent
    }
}

impl<DB: Backend> Db<DB> {
    /// Runs a statement that has one result.
    fn single<'e, T, F>(
        &self,
        query: Owned<DB>,
        send: impl FnOnce(Lease<Sqlx<DB>>, Owned<DB>) -> F + Send + 'static,
    ) -> BoxFuture<'e, Result<T>>
    where
        T: Send + 'static,
        F: Future<Output = Result<T>> + Send + 'static,
    {
        let (database, made_in) = (self.0.clone(), Transaction::current());
        Box::pin(async move {
            let send = |lease, query, output: Output<_>| async move {
                output.put(send(lease, query).await)
            };
            let mut running = query.start(&database, made_in, send);
            running.next().await.unwrap_or(Err(Error::WorkerCrashed))
        })
    }
}

/// The body of a [`Db::single`] statement.
macro_rules! single {
    ($db:ident, $owned:expr, |$executor:ident, $query:ident| $call:expr) => {
        $db.single(Owned::new($owned), move |mut lease, $query| async move {
            let $executor = lease.connection_mut().executor();
            let result = $call.await;
            lease.finish(result)
        })
    };
}

impl<'c, DB: Backend> Executor<'c> for &Db<DB> {
    type Database = DB;

    fn execute<'e, 'q: 'e, E>(self, query: E) -> BoxFuture<'e, Result<DB::QueryResult>>
    where
        E: 'q + Execute<'q, DB>,
    {
        single!(self, query, |executor, query| executor.execute(query))
    }

    fn fetch_all<'e, 'q: 'e, E>(self, query: E) -> BoxFuture<'e, Result<Vec<DB::Row>>>
    where
        E: 'q + Execute<'q, DB>,
    {
        single!(self, query, |executor, query| executor.fetch_all(query))
    }

    fn fetch_optional<'e, 'q: 'e, E>(self, query: E) -> BoxFuture<'e, Result<Option<DB::Row>>>
    where
        E: 'q + Execute<'q, DB>,
    {
        single!(self, query, |executor, query| first_row(executor, query))
    }

    fn fetch_many<'e, 'q: 'e, E>(self, query: E) -> BoxStream<'e, Result<Step<DB>>>
    where
        E: 'q + Execute<'q, DB>,
    {
        let mut unsent = Some((self.0.clone(), Transaction::current(), Owned::new(query)));
        let mut running = None;
        Box::pin(stream::poll_fn(move |cx| {
            if let Some((database, made_in, query)) = unsent.take() {
                running = Some(query.start(&database, made_in, send_rows));
            }
            let Some(rows) = &mut running else {
                return Poll::Ready(None);
            };
            // Work that ends with no last word was cut short, which must not look like the end.
            let step = ready!(rows.poll_next(cx)).unwrap_or(Err(Error::WorkerCrashed));
            if !matches!(step, Ok(Some(_))) {
                running = None;
            }
            Poll::Ready(step.transpose())
        }))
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
        single!(self, sql, |executor, query| executor
            .prepare_with(query.sql, &parameters))
    }

    fn describe<'e>(self, sql: SqlStr) -> BoxFuture<'e, Result<Describe<DB>>> {
        single!(self, sql, |executor, query| executor.describe(query.sql))
    }
}

async fn first_row<'c, DB: Backend>(
    executor: impl Executor<'c, Database = DB>,
    query: Owned<DB>,
) -> Result<Option<DB::Row>> {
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
        return executor.fetch_optional(query).await;
    }
    let keep_first = |first: Option<DB::Row>, row| async { Ok(first.or(Some(row))) };
    executor.fetch(query).try_fold(None, keep_first).await
}

/// Sends each step of the statement, then `None`.
async fn send_rows<DB: Backend>(
    mut lease: Lease<Sqlx<DB>>,
    query: Owned<DB>,
    output: Output<Result<Option<Step<DB>>>>,
) {
    let mut steps = lease.connection_mut().executor().fetch_many(query);
    let end = loop {
        match steps.try_next().await {
            Ok(Some(step)) => {
                if !output.send_sized(Ok(Some(step)), size_of_step::<DB>).await {
                    drop(steps);
                    return output.put(Err(lease.overflow()));
                }
            }
            end => break end,
        }
        // A server has the whole answer on its way, but SQLite would go on computing it.
        if DB::DIALECT == Dialect::Sqlite && output.is_abandoned() {
            drop(steps);
            return lease.give_up();
        }
    };
    drop(steps);
    output.put(lease.finish(end));
}

/// About how much memory a step takes while it waits.
fn size_of_step<DB: Backend>(step: &Result<Option<Step<DB>>>) -> usize {
    const BOOKKEEPING_PER_VALUE: usize = 32;
    let values = match step {
        Ok(Some(Either::Right(row))) => (0..row.len())
            .map(|at| DB::size(row, at) + BOOKKEEPING_PER_VALUE)
            .sum(),
        _ => 0,
    };
    size_of_val(step) + values
}
