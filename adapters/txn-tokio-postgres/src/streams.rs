//! Results that are read at the caller's pace.

use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::{Stream, TryStreamExt};
use tokio_postgres::Row;
use txn_sql::{Lease, Output, Running};

use crate::attempt::Attempt;
use crate::driver::Postgres;
use crate::error::{Error, Result};

pub(crate) enum Step<T> {
    Started,
    Item(T),
    End { rows_affected: Option<u64> },
}

/// The rows of [`Db::query_raw`](crate::Db::query_raw).
#[derive(Debug)]
pub struct RowStream(Items<Row>);

/// The data of [`Db::copy_out`](crate::Db::copy_out).
#[derive(Debug)]
pub struct CopyOutStream(Items<Bytes>);

#[derive(Debug)]
struct Items<T: Send + 'static> {
    running: Option<Running<Result<Step<T>>>>,
    rows_affected: Option<u64>,
}

impl RowStream {
    pub(crate) fn new(running: Running<Result<Step<Row>>>) -> RowStream {
        RowStream(Items::new(running))
    }

    /// How many rows the statement affected, once the stream has ended.
    pub fn rows_affected(&self) -> Option<u64> {
        self.0.rows_affected
    }
}

impl CopyOutStream {
    pub(crate) fn new(running: Running<Result<Step<Bytes>>>) -> CopyOutStream {
        CopyOutStream(Items::new(running))
    }
}

impl Stream for RowStream {
    type Item = Result<Row>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Row>>> {
        self.get_mut().0.poll_next(cx)
    }
}

impl Stream for CopyOutStream {
    type Item = Result<Bytes>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Bytes>>> {
        self.get_mut().0.poll_next(cx)
    }
}

impl<T: Send + 'static> Items<T> {
    fn new(running: Running<Result<Step<T>>>) -> Items<T> {
        Items {
            running: Some(running),
            rows_affected: None,
        }
    }

    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<T>>> {
        while let Some(running) = &mut self.running {
            match ready!(running.poll_next(cx)).unwrap_or_else(|| Err(Error::cut_short())) {
                Ok(Step::Started) => {}
                Ok(Step::Item(item)) => return Poll::Ready(Some(Ok(item))),
                Ok(Step::End { rows_affected }) => {
                    (self.running, self.rows_affected) = (None, rows_affected);
                }
                Err(error) => {
                    self.running = None;
                    return Poll::Ready(Some(Err(error)));
                }
            }
        }
        Poll::Ready(None)
    }
}

pub(crate) async fn send_rows(
    attempt: Attempt,
    lease: Lease<Postgres>,
    output: Output<Result<Step<Row>>>,
) {
    const BOOKKEEPING_PER_VALUE: usize = 16;
    let size = |row: &Row| row.raw_size_bytes() + row.len() * BOOKKEEPING_PER_VALUE;
    let link = lease.connection();
    let sent = async {
        let mut rows = pin!(attempt.send(link).await?);
        let is_whole = forward(rows.as_mut(), &output, size).await?;
        let rows_affected = rows.rows_affected();
        Ok(is_whole.then_some(Step::End { rows_affected }))
    };
    let end = match sent.await.transpose() {
        Some(end) => attempt.finish(lease, end),
        None => Err(lease.overflow()),
    };
    output.put(end);
}

pub(crate) async fn send_copy(
    sql: String,
    lease: Lease<Postgres>,
    output: Output<Result<Step<Bytes>>>,
) {
    let link = lease.connection();
    let sent = async {
        let mut data = pin!(link.ready().await?.copy_out(&sql).await?);
        if !forward(data.as_mut(), &output, Bytes::len).await? {
            return Ok(None);
        }
        // The driver's stream ends with the data, but a trigger can fail the statement after that.
        // Read on, it gives that error, or calls the report of success unexpected.
        match data.try_next().await {
            Err(error) if error.code().is_some() || error.is_closed() => Err(error.into()),
            _ => Ok(Some(Step::End {
                rows_affected: None,
            })),
        }
    };
    let end = match sent.await.transpose() {
        Some(end) => lease.finish(end),
        None => Err(lease.overflow()),
    };
    output.put(end);
}

/// Gives `false` if the stream limit cut it short.
async fn forward<T: Send + 'static>(
    mut items: Pin<&mut impl Stream<Item = Result<T, tokio_postgres::Error>>>,
    output: &Output<Result<Step<T>>>,
    size: impl Fn(&T) -> usize,
) -> Result<bool> {
    output.send(Ok(Step::Started)).await;
    while let Some(item) = items.try_next().await? {
        let bytes = size_of::<Step<T>>() + size(&item);
        if !output.send_sized(Ok(Step::Item(item)), |_| bytes).await {
            return Ok(false);
        }
    }
    Ok(true)
}
