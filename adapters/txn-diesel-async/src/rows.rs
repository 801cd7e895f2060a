//! The rows of a query, on their way from the statement to its caller.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use diesel::QueryResult;
use diesel::result::Error;
use futures_util::{Stream, TryStreamExt};
use txn_sql::{Output, Running, Statement};

use crate::DbConnection;
use crate::backend::Query;
use crate::driver::DieselAsync;

/// `get_result` takes one row and drops the stream. With fewer rows than this, a query has ended
/// by then, so that its error is not missed. A lone write gives no row before it has committed.
const BATCH_ROWS: usize = 128;
const BOOKKEEPING_PER_ROW: usize = 256;

pub(crate) struct Batch<R> {
    rows: std::vec::IntoIter<R>,
    is_last: bool,
}

/// The rows of a query on a [`ConnectionGuard`](crate::ConnectionGuard). diesel-async's query
/// methods use it for you.
pub struct Rows<C: DbConnection> {
    batch: Batch<C::OwnedRow>,
    running: Running<Batch<C::OwnedRow>, Error>,
    taken: usize,
}

impl<C: DbConnection> Rows<C> {
    /// Starts the query, and waits for its first rows.
    pub(crate) async fn of(
        statement: Statement<DieselAsync<C>>,
        query: Query<C>,
    ) -> QueryResult<Self> {
        let started = statement.start(|it, output| Box::pin(read::<C>(it, query, output)));
        let mut running = started.await?;
        let batch = running.result().await?;
        Ok(Rows {
            batch,
            running,
            taken: 0,
        })
    }
}

/// Sends each batch but the last, which it gives. It waits for the caller only while it has the
/// connection to itself: a statement that joins it on the wire moves both to the background.
async fn read<C: DbConnection>(
    handle: &mut C::Handle,
    query: Query<C>,
    mut output: Output<Batch<C::OwnedRow>, Error>,
) -> QueryResult<Batch<C::OwnedRow>> {
    let batch = |rows: Vec<_>, is_last| Batch {
        rows: rows.into_iter(),
        is_last,
    };
    handle.touch()?;
    let (sql, mut rows) = (query.sql.clone(), Vec::new());
    let mut stream = C::stream_rows(handle, query).await?;
    while let Some(row) = stream.try_next().await? {
        rows.push(row);
        if rows.len() == BATCH_ROWS {
            let full = batch(std::mem::take(&mut rows), false);
            output.send(full, size_of_batch::<C>).await?;
        }
    }
    drop(stream);
    C::finish_rows(handle, &sql).await?;
    Ok(batch(rows, true))
}

/// About how much memory a batch takes while it waits.
fn size_of_batch<C: DbConnection>(batch: &Batch<C::OwnedRow>) -> usize {
    let rows = batch.rows.as_slice().iter();
    rows.map(|row| C::size(row) + BOOKKEEPING_PER_ROW).sum()
}

/// `get_result` has reported success, though a query's functions may write.
impl<C: DbConnection> Drop for Rows<C> {
    fn drop(&mut self) {
        if self.taken == 1 && !self.batch.is_last {
            self.running.let_finish();
        }
    }
}

/// No row is ever pinned.
impl<C: DbConnection> Unpin for Rows<C> {}

impl<C: DbConnection> Stream for Rows<C> {
    type Item = QueryResult<C::OwnedRow>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        loop {
            let row = self.batch.rows.next();
            if row.is_some() || self.batch.is_last {
                self.taken += 1;
                return Poll::Ready(row.map(Ok));
            }
            match ready!(self.running.poll_result(cx)) {
                Ok(batch) => self.batch = batch,
                Err(error) => {
                    self.batch.is_last = true;
                    return Poll::Ready(Some(Err(error)));
                }
            }
        }
    }
}

txn_core::__debug!(Rows<C: DbConnection>);
