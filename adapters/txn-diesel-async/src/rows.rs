//! The rows of a query, on their way from the statement to its caller.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use diesel::QueryResult;
use futures_util::{Stream, TryStreamExt};
use txn_sql::{Lease, Output, Running};

use crate::driver::DieselAsync;
use crate::query::OwnedQuery;
use crate::{DbConnection, error};

/// `get_result` takes one row and drops the stream. With fewer rows than this, a query has ended
/// by then, so that its error is not missed. A lone write gives no row before it has committed.
const BATCH_ROWS: usize = 128;
const BOOKKEEPING_PER_ROW: usize = 256;

pub(crate) struct Batch<R> {
    rows: std::vec::IntoIter<R>,
    is_last: bool,
}

type Step<C> = QueryResult<Batch<<C as crate::backend::Particulars>::OwnedRow>>;

/// The rows of a query on a [`ConnectionGuard`](crate::ConnectionGuard). diesel-async's query
/// methods use it for you.
pub struct Rows<C: DbConnection> {
    batch: Batch<C::OwnedRow>,
    running: Running<Step<C>>,
    taken: usize,
}

impl<C: DbConnection> Rows<C> {
    /// Waits for the first rows.
    pub(crate) async fn of(mut running: Running<Step<C>>) -> QueryResult<Rows<C>> {
        let batch = running.next().await.ok_or_else(error::cut_short)??;
        Ok(Rows {
            batch,
            running,
            taken: 0,
        })
    }
}

/// It waits for the caller only while it has the connection to itself: a statement that joins it
/// on the wire moves both to the background.
pub(crate) async fn send_rows<C: DbConnection>(
    mut lease: Lease<DieselAsync<C>>,
    query: OwnedQuery<C::Binds>,
    output: Output<Step<C>>,
) {
    match read::<C>(lease.connection_mut(), query, &output)
        .await
        .transpose()
    {
        Some(last) => output.put(lease.finish(last)),
        None => output.put(Err(lease.overflow())),
    }
}

/// Sends each batch but the last, which it gives. `None` is past the stream limit.
async fn read<C: DbConnection>(
    handle: &mut C::Handle,
    query: OwnedQuery<C::Binds>,
    output: &Output<Step<C>>,
) -> QueryResult<Option<Batch<C::OwnedRow>>> {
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
            let full = Ok(batch(std::mem::take(&mut rows), false));
            if !output.send_sized(full, size_of_step::<C>).await {
                return Ok(None);
            }
        }
    }
    drop(stream);
    C::finish_rows(handle, &sql).await?;
    Ok(Some(batch(rows, true)))
}

/// About how much memory a batch takes while it waits.
fn size_of_step<C: DbConnection>(step: &Step<C>) -> usize {
    let rows = step.iter().flat_map(|batch| batch.rows.as_slice());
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
            match ready!(self.running.poll_next(cx)).unwrap_or_else(|| Err(error::cut_short())) {
                Ok(batch) => self.batch = batch,
                Err(error) => {
                    self.batch.is_last = true;
                    return Poll::Ready(Some(Err(error)));
                }
            }
        }
    }
}

impl<C: DbConnection> std::fmt::Debug for Rows<C> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Rows").finish_non_exhaustive()
    }
}
