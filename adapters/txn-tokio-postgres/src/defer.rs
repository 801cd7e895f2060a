//! Writes whose answers the caller does not wait for.

use std::borrow::Cow;
use std::panic::Location;
use std::pin::pin;

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, TryStreamExt};
use tokio_postgres::RowStream;
use tokio_postgres::types::ToSql;
use txn_core::{ErrorKind, Transaction};
use txn_sql::Output;

use crate::attempt::Attempt;
use crate::call::Call;
use crate::db::Db;
use crate::error::{Error, Result, WRONG_COUNT};
use crate::link::Link;
use crate::parameters::{Encoded, encode};

/// A write with more bytes of SQL and parameters waits, so that those in line take little memory.
const LARGEST_DEFERRED: usize = 64 << 10;

const COUNT_ADVICE: &str =
    "`expect_rows` takes one `INSERT`, `UPDATE` or `DELETE` with no `RETURNING`";

/// A write from [`Db::defer`]. Await it to send it.
#[must_use = "a deferred write does nothing until it is awaited"]
pub struct Defer<'a> {
    call: Call<'a, 'a>,
    parameters: &'a [&'a (dyn ToSql + Sync)],
    expected_rows: Option<u64>,
    place: &'static Location<'static>,
}

impl Db {
    /// Sends a write in the current transaction without waiting for its answer. It runs before any
    /// later statement on this database, and the commit can travel with it. If it fails, its scope
    /// fails with an error that names this call. With no transaction, it waits as
    /// [`execute`](Self::execute) does.
    ///
    /// ```
    /// use txn_tokio_postgres::{Db, Result};
    ///
    /// const ADD: &str = "UPDATE account SET cents = cents + $2 WHERE id = $1";
    ///
    /// #[txn_core::transactional]
    /// async fn transfer(db: &Db, from: i64, to: i64, cents: i64) -> Result<()> {
    ///     db.defer(ADD, &[&from, &-cents]).expect_rows(1).await?;
    ///     db.defer(ADD, &[&to, &cents]).expect_rows(1).await
    /// }
    /// ```
    #[track_caller]
    pub fn defer<'a>(
        &'a self,
        sql: &'a (impl AsRef<str> + ?Sized),
        parameters: &'a [&'a (dyn ToSql + Sync)],
    ) -> Defer<'a> {
        Defer {
            call: self.call(sql.as_ref(), false),
            parameters,
            expected_rows: None,
            place: Location::caller(),
        }
    }
}

impl Defer<'_> {
    /// Makes the write fail, and change nothing, unless it affects exactly `count` rows. It must be
    /// one `INSERT`, `UPDATE` or `DELETE` with no `RETURNING`.
    pub fn expect_rows(mut self, count: u64) -> Self {
        self.expected_rows = Some(count);
        self
    }

    async fn send(self) -> Result<()> {
        let (call, expected_rows, place) = (self.call, self.expected_rows, self.place);
        let sql = expected_rows.map_or(Cow::from(call.sql), |it| counted(call.sql, it).into());
        let transaction = Transaction::of_future(call.made_in.clone());
        let call = Call { sql: &sql, ..call };
        let started = call.start(
            |types| encode(self.parameters, types),
            move |link, it, output| Box::pin(send_write(link, it, place, output)),
        );
        let Err(mut error) = started.await else {
            return Ok(());
        };
        if expected_rows.is_some() && error.code().is_some_and(|it| it.code() == "42601") {
            error = error.advised(txn_core::Error::new(ErrorKind::Misuse, COUNT_ADVICE));
        }
        let error = error.deferred_at(place);
        // The server knows nothing of one that was never sent, and would commit the rest.
        transaction.inspect(|it| it.abort_scope(error.to_string()));
        Err(error)
    }
}

impl<'a> IntoFuture for Defer<'a> {
    type Output = Result<()>;
    type IntoFuture = BoxFuture<'a, Result<()>>;

    fn into_future(self) -> Self::IntoFuture {
        self.send().boxed()
    }
}

impl std::fmt::Debug for Defer<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        (f.debug_struct("Defer").field("sql", &self.call.sql)).finish_non_exhaustive()
    }
}

/// The server has to check the count, since the commit may be on its way before we could. Only a
/// failed cast lets plain SQL fail with words of its own.
fn counted(sql: &str, count: u64) -> String {
    let sql = sql.trim_end().trim_end_matches(';');
    format!(
        "WITH txn_written AS ({sql}\nRETURNING 1) SELECT FROM txn_written HAVING CAST(CASE count(*) \
         WHEN {count} THEN '0' ELSE '{WRONG_COUNT}affected ' || count(*) || ' rows, and not \
         {count}{WRONG_COUNT}' END AS int) <> 0"
    )
}

async fn send_write(
    link: &Link,
    attempt: Attempt,
    place: &'static Location<'static>,
    mut output: Output<(), Error>,
) -> Result<()> {
    let write = async {
        let size = attempt.sql.len() + attempt.values().iter().map(Encoded::size).sum::<usize>();
        let sending = attempt.send_at_once(link, link.ready().await?);
        let Some(sending) = sending.filter(|_| size <= LARGEST_DEFERRED) else {
            return read_to_end(attempt.send(link).await?).await;
        };
        let mut sending = pin!(sending);
        if let Some(answer) = sending.as_mut().now_or_never() {
            return read_to_end(answer?).await;
        }
        output.defer(());
        read_to_end(sending.await?).await
    };
    let result = write.await.map_err(|it: Error| it.deferred_at(place));
    result.inspect_err(|it| attempt.forget_after(it))
}

async fn read_to_end(rows: RowStream) -> Result<()> {
    let mut rows = pin!(rows);
    while rows.try_next().await?.is_some() {}
    Ok(())
}
