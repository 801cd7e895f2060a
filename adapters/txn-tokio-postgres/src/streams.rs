//! Results that are read at the caller's pace.

use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::{Stream, StreamExt, TryStreamExt};
use tokio_postgres::Row;
use txn_sql::{Output, Running};

use crate::attempt::Attempt;
use crate::error::{Error, Result};
use crate::link::Link;

pub(crate) enum Step<T> {
    Started,
    Item(T),
    End { rows_affected: Option<u64> },
}

type Steps<T> = Output<Step<T>, Error>;

/// The rows of [`Db::query_raw`](crate::Db::query_raw).
#[derive(Debug)]
pub struct RowStream(pub(crate) Running<Step<Row>, Error>, pub(crate) Option<u64>);

/// The data of [`Db::copy_out`](crate::Db::copy_out).
#[derive(Debug)]
pub struct CopyOutStream(pub(crate) Running<Step<Bytes>, Error>);

impl RowStream {
    /// How many rows the statement affected, once the stream has ended.
    pub fn rows_affected(&self) -> Option<u64> {
        self.1
    }
}

impl Stream for RowStream {
    type Item = Result<Row>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Row>>> {
        let RowStream(steps, affected) = self.get_mut();
        poll_item(steps, affected, cx)
    }
}

impl Stream for CopyOutStream {
    type Item = Result<Bytes>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Bytes>>> {
        poll_item(&mut self.get_mut().0, &mut None, cx)
    }
}

fn poll_item<T: Send>(
    steps: &mut Running<Step<T>, Error>,
    affected: &mut Option<u64>,
    cx: &mut Context<'_>,
) -> Poll<Option<Result<T>>> {
    while let Some(step) = ready!(steps.poll_next_unpin(cx)?) {
        match step {
            Step::Started => {}
            Step::Item(item) => return Poll::Ready(Some(Ok(item))),
            Step::End { rows_affected } => *affected = rows_affected,
        }
    }
    Poll::Ready(None)
}

pub async fn send_rows(link: &Link, attempt: Attempt, output: Steps<Row>) -> Result<Step<Row>> {
    const BOOKKEEPING_PER_VALUE: usize = 16;
    let size = |row: &Row| row.raw_size_bytes() + row.len() * BOOKKEEPING_PER_VALUE;
    let sent = async {
        let mut rows = pin!(attempt.send(link).await?);
        forward(rows.as_mut(), output, size).await?;
        let rows_affected = rows.rows_affected();
        Ok(Step::End { rows_affected })
    };
    sent.await.inspect_err(|it| attempt.forget_after(it))
}

pub async fn send_copy(link: &Link, sql: String, output: Steps<Bytes>) -> Result<Step<Bytes>> {
    let (mut data, rows_affected) = (pin!(link.ready().await?.copy_out(&sql).await?), None);
    forward(data.as_mut(), output, Bytes::len).await?;
    // The driver's stream ends with the data, but a trigger can fail the statement after that.
    // Read on, it gives that error, or calls the report of success unexpected.
    match data.try_next().await {
        Err(error) if error.code().is_some() || error.is_closed() => Err(error.into()),
        _ => Ok(Step::End { rows_affected }),
    }
}

async fn forward<T>(
    mut items: Pin<&mut impl Stream<Item = Result<T, tokio_postgres::Error>>>,
    mut output: Steps<T>,
    size: impl Fn(&T) -> usize,
) -> Result<()> {
    output.send(Step::Started, |_| 0).await?;
    while let Some(item) = items.try_next().await? {
        let bytes = size_of::<Step<T>>() + size(&item);
        output.send(Step::Item(item), |_| bytes).await?;
    }
    Ok(())
}
