//! The calls that the handle has in common with the driver's `Client`.
//!
//! None is an `async fn`, because each notes the transaction that it was made in. A future that
//! escapes its transaction must fail, and not autocommit.

use std::pin::pin;
use std::sync::atomic::Ordering;

use bytes::Buf;
use futures_util::future::BoxFuture;
use futures_util::{FutureExt, TryFutureExt, TryStreamExt};
use tokio_postgres::types::{BorrowToSql, ToSql, Type};
use tokio_postgres::{Row, SimpleQueryMessage};
use txn_core::Transaction;

use crate::attempt::Attempt;
use crate::call::Call;
use crate::copy_in::CopyInSink;
use crate::db::Db;
use crate::error::{Cause, Result};
use crate::link::Link;
use crate::parameters::{Encoded, encode};
use crate::streams::{CopyOutStream, RowStream, send_copy, send_rows};

/// A statement's whole answer.
#[derive(Default)]
struct Answer {
    /// As many as were asked for.
    rows: Vec<Row>,
    returned: u64,
    affected: u64,
}

impl Db {
    /// Runs one statement, and gives the number of rows that it affected.
    pub fn execute(
        &self,
        sql: &(impl AsRef<str> + ?Sized),
        parameters: &[&(dyn ToSql + Sync)],
    ) -> impl Future<Output = Result<u64>> + Send {
        let answer = self.answer(sql.as_ref(), 0, |types| encode(parameters, types));
        answer.map_ok(|it| it.affected)
    }

    /// [`execute`](Self::execute) with parameters from an iterator.
    pub fn execute_raw(
        &self,
        sql: &(impl AsRef<str> + ?Sized),
        parameters: impl IntoIterator<Item: BorrowToSql>,
    ) -> impl Future<Output = Result<u64>> {
        let parameters = Vec::from_iter(parameters);
        let answer = self.answer(sql.as_ref(), 0, move |types| encode(&parameters, types));
        answer.map_ok(|it| it.affected)
    }

    /// Runs one statement, and gives its rows.
    pub fn query(
        &self,
        sql: &(impl AsRef<str> + ?Sized),
        parameters: &[&(dyn ToSql + Sync)],
    ) -> impl Future<Output = Result<Vec<Row>>> + Send {
        let answer = self.answer(sql.as_ref(), usize::MAX, |types| encode(parameters, types));
        answer.map_ok(|it| it.rows)
    }

    /// Runs one statement, and fails unless it returns exactly one row.
    pub fn query_one(
        &self,
        sql: &(impl AsRef<str> + ?Sized),
        parameters: &[&(dyn ToSql + Sync)],
    ) -> impl Future<Output = Result<Row>> + Send {
        let row = self.query_opt(sql, parameters);
        row.map(|row| row?.ok_or_else(|| Cause::RowCount(0).into()))
    }

    /// Runs one statement, and fails if it returns more than one row.
    pub fn query_opt(
        &self,
        sql: &(impl AsRef<str> + ?Sized),
        parameters: &[&(dyn ToSql + Sync)],
    ) -> impl Future<Output = Result<Option<Row>>> + Send {
        let answer = self.answer(sql.as_ref(), 1, |types| encode(parameters, types));
        answer.map(|answer| match answer? {
            it if it.returned > 1 => Err(Cause::RowCount(it.returned).into()),
            mut it => Ok(it.rows.pop()),
        })
    }

    /// Runs one statement, and gives its rows as they arrive. If other work needs the connection
    /// first, the rest is read into memory, up to the [stream limit](Self::with_stream_limit).
    pub fn query_raw(
        &self,
        sql: &(impl AsRef<str> + ?Sized),
        parameters: impl IntoIterator<Item: BorrowToSql>,
    ) -> impl Future<Output = Result<RowStream>> {
        let (call, parameters) = (self.call(sql.as_ref(), true), Vec::from_iter(parameters));
        async move {
            let encode = move |types: &_| encode(&parameters, types);
            let started = call.start(encode, |link, it, output| {
                Box::pin(send_rows(link, it, output))
            });
            Ok(RowStream(started.await?.1, None))
        }
    }

    /// Runs statements that are separated by semicolons, unprepared.
    pub fn batch_execute(&self, sql: &str) -> impl Future<Output = Result<()>> + Send {
        self.script(sql, |link, sql| {
            Box::pin(async move { Ok(link.ready().await?.batch_execute(&sql).await?) })
        })
    }

    /// [`batch_execute`](Self::batch_execute) that gives the rows, as text.
    pub fn simple_query(
        &self,
        sql: &str,
    ) -> impl Future<Output = Result<Vec<SimpleQueryMessage>>> + Send {
        self.script(sql, |link, sql| {
            Box::pin(async move { Ok(link.ready().await?.simple_query(&sql).await?) })
        })
    }

    /// Starts a `COPY ... FROM STDIN`. Finish it before the transaction sends anything else.
    pub fn copy_in<S, T>(&self, sql: &S) -> impl Future<Output = Result<CopyInSink<T>>> + Send
    where
        S: AsRef<str> + ?Sized,
        T: Buf + Send + 'static,
    {
        let (sql, made_in) = (sql.as_ref(), Transaction::current());
        async move { CopyInSink::start(self.0.statement(made_in, sql), sql.to_owned()).await }
    }

    /// Starts a `COPY ... TO STDOUT`, whose data is read like the rows of [`query_raw`](Self::query_raw).
    pub fn copy_out(
        &self,
        sql: &(impl AsRef<str> + ?Sized),
    ) -> impl Future<Output = Result<CopyOutStream>> + Send {
        let (sql, made_in) = (sql.as_ref(), Transaction::current());
        async move {
            let (statement, sql) = (self.0.statement(made_in, sql), sql.to_owned());
            let started = (statement.in_transaction())
                .start(|link, output| Box::pin(send_copy(link, sql, output)));
            let mut running = started.await?;
            running.result().await.map(|_| CopyOutStream(running))
        }
    }

    pub(crate) fn call<'sql>(&self, sql: &'sql str, is_stream: bool) -> Call<'_, 'sql> {
        Call {
            database: &self.0,
            sql,
            made_in: Transaction::current(),
            names_statements: self.0.driver().names_statements.load(Ordering::Relaxed),
            is_stream,
        }
    }

    fn answer(
        &self,
        sql: &str,
        most_rows: usize,
        encode: impl Fn(&[Type]) -> Result<Vec<Encoded>>,
    ) -> impl Future<Output = Result<Answer>> {
        let call = self.call(sql, false);
        async move {
            let started = call.start(encode, move |link, it, _| {
                Box::pin(read_answer(link, it, most_rows))
            });
            Ok(started.await?.0)
        }
    }

    fn script<T: Send + 'static>(
        &self,
        sql: &str,
        run: fn(&Link, String) -> BoxFuture<'_, Result<T>>,
    ) -> impl Future<Output = Result<T>> + Send {
        let made_in = Transaction::current();
        async move {
            let (statement, sql) = (self.0.statement(made_in, sql).overlapping(), sql.to_owned());
            statement.run(move |link| run(link, sql)).await
        }
    }
}

/// Reads to the end even if no more rows are wanted, because an error may follow them.
async fn read_answer(link: &Link, attempt: Attempt, most_rows: usize) -> Result<Answer> {
    let read = async {
        let (mut rows, mut answer) = (pin!(attempt.send(link).await?), Answer::default());
        while let Some(row) = rows.try_next().await? {
            answer.returned += 1;
            if answer.rows.len() < most_rows {
                answer.rows.push(row);
            }
        }
        answer.affected = rows.rows_affected().unwrap_or_default();
        Ok(answer)
    };
    read.await.inspect_err(|it| attempt.forget_after(it))
}
