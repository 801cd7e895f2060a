//! `COPY ... FROM STDIN`, as a statement that asks its caller for each piece of data.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Buf;
use futures_util::future::{Either, select};
use futures_util::{Sink, SinkExt};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio_postgres::Client;
use txn_core::ErrorKind;
use txn_core::adapter::sleep;
use txn_sql::{Caller, Database, Lease, Output, Running};

use crate::driver::Postgres;
use crate::error::{Error, Result};

/// How long other work waits for a sink that gets no data. Its holder may be the one who waits.
const PATIENCE: Duration = Duration::from_secs(5);

/// Takes the data of [`Db::copy_in`](crate::Db::copy_in). End it with [`finish`](Self::finish) or
/// `close`. If it is dropped before that, the `COPY` fails like any other statement.
pub struct CopyInSink<T> {
    /// It holds one at most, since each waits for a request.
    messages: UnboundedSender<Message<T>>,
    running: Running<Result<Progress>>,
    /// `None` while the statement works on the last message.
    progress: Option<Progress>,
    is_flushed: bool,
}

enum Message<T> {
    Data(T),
    Flush,
    Finish,
}

#[derive(Clone, Copy)]
enum Progress {
    WantsMessage,
    Copied(u64),
}

impl<T: Buf + Send + 'static> CopyInSink<T> {
    pub(crate) async fn start(
        database: &Database<Postgres>,
        caller: Caller,
        sql: &str,
    ) -> Result<CopyInSink<T>> {
        let ((messages, received), own_sql) = (unbounded_channel(), sql.to_owned());
        let send = |lease, output| run(own_sql, received, lease, output);
        let mut sink = CopyInSink {
            messages,
            // The driver reports success before an autocommit, which can still fail.
            running: database.statement_in_transaction(caller, sql, send),
            progress: None,
            is_flushed: true,
        };
        poll_fn(|cx| sink.poll_progress(cx)).await?;
        Ok(sink)
    }

    /// Ends the data, and gives the number of rows that were copied.
    pub async fn finish(&mut self) -> Result<u64> {
        poll_fn(|cx| self.poll_finish(cx)).await
    }

    fn poll_finish(&mut self, cx: &mut Context<'_>) -> Poll<Result<u64>> {
        loop {
            match ready!(self.poll_progress(cx))? {
                Progress::WantsMessage => self.pass(Message::Finish),
                Progress::Copied(rows) => return Poll::Ready(Ok(rows)),
            }
        }
    }

    fn poll_progress(&mut self, cx: &mut Context<'_>) -> Poll<Result<Progress>> {
        let progress = match self.progress {
            Some(progress) => progress,
            None => ready!(self.running.poll_next(cx)).unwrap_or_else(|| Err(has_ended()))?,
        };
        Poll::Ready(Ok(*self.progress.insert(progress)))
    }

    fn pass(&mut self, message: Message<T>) {
        (self.progress, self.is_flushed) = (None, !matches!(message, Message::Data(_)));
        // If the statement has ended, its last result says why.
        let _ = self.messages.send(message);
    }
}

impl<T: Buf + Send + 'static> Sink<T> for CopyInSink<T> {
    type Error = Error;

    fn poll_ready(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<()>> {
        self.get_mut().poll_progress(cx).map_ok(drop)
    }

    fn start_send(self: Pin<&mut Self>, data: T) -> Result<()> {
        match self.progress {
            Some(Progress::Copied(_)) => return Err(has_ended()),
            _ => self.get_mut().pass(Message::Data(data)),
        }
        Ok(())
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<()>> {
        let sink = self.get_mut();
        ready!(sink.poll_progress(cx))?;
        if !sink.is_flushed {
            sink.pass(Message::Flush);
        }
        sink.poll_progress(cx).map_ok(drop)
    }

    fn poll_close(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<()>> {
        self.get_mut().poll_finish(cx).map_ok(drop)
    }
}

impl<T> std::fmt::Debug for CopyInSink<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("CopyInSink").finish_non_exhaustive()
    }
}

async fn run<T: Buf + Send + 'static>(
    sql: String,
    messages: UnboundedReceiver<Message<T>>,
    lease: Lease<Postgres>,
    output: Output<Result<Progress>>,
) {
    let link = lease.connection();
    let copied = async { copy(link.ready().await?, &sql, messages, &output).await }.await;
    if copied.is_err() {
        link.check_step().await;
    }
    output.put(lease.finish(copied.map(Progress::Copied)));
}

async fn copy<T: Buf + Send + 'static>(
    client: &Client,
    sql: &str,
    mut messages: UnboundedReceiver<Message<T>>,
    output: &Output<Result<Progress>>,
) -> Result<u64> {
    let mut sink = pin!(client.copy_in::<_, T>(sql).await?);
    loop {
        output.send(Ok(Progress::WantsMessage)).await;
        let in_the_way = async {
            output.hurried().await;
            sleep(PATIENCE).await;
        };
        let message = match select(pin!(messages.recv()), pin!(in_the_way)).await {
            Either::Left((message, _)) => message.ok_or_else(was_dropped)?,
            Either::Right(_) => return Err(was_in_the_way()),
        };
        match message {
            Message::Data(data) => sink.feed(data).await?,
            Message::Flush => sink.flush().await?,
            Message::Finish => return Ok(sink.finish().await?),
        }
    }
}

fn has_ended() -> Error {
    let message = "this `COPY` has ended, or lost its connection; start another with `copy_in`";
    Error::ours(ErrorKind::Ended, message)
}

fn was_dropped() -> Error {
    let message = "a `COPY` was dropped halfway; call `finish` on its sink";
    Error::ours(ErrorKind::Misuse, message)
}

fn was_in_the_way() -> Error {
    let message = "other work needed the connection while a `COPY` waited for data; call `finish` \
                   on its sink before the transaction does anything else with this database";
    Error::ours(ErrorKind::Misuse, message)
}
