//! `COPY ... FROM STDIN`, as a statement that asks its caller for each piece of data.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Buf;
use futures_util::future::{Either, select};
use futures_util::{Sink, SinkExt, StreamExt};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use txn_core::adapter::sleep;
use txn_sql::{Output, Running, Statement};

use crate::driver::Postgres;
use crate::error::{Error, Result};
use crate::link::Link;

/// How long other work waits for a sink that gets no data. Its holder may be the one who waits.
const PATIENCE: Duration = Duration::from_secs(5);

/// Takes the data of [`Db::copy_in`](crate::Db::copy_in). End it with [`finish`](Self::finish) or
/// `close`. If it is dropped before that, the `COPY` fails like any other statement.
pub struct CopyInSink<T> {
    /// It holds one at most, since each waits for a request.
    messages: UnboundedSender<Message<T>>,
    running: Running<Progress, Error>,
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
    pub(crate) async fn start(statement: Statement<Postgres>, sql: String) -> Result<Self> {
        let (messages, received) = unbounded_channel();
        // The driver reports success before an autocommit, which can still fail.
        let statement = statement.in_transaction();
        let started = statement.start(|link, output| {
            Box::pin(async {
                let copied = copy(link, sql, received, output).await;
                if copied.is_err() {
                    link.check_step().await;
                }
                copied
            })
        });
        let mut sink = CopyInSink {
            messages,
            running: started.await?,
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
            None => ready!(self.running.poll_next_unpin(cx)).ok_or_else(has_ended)??,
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
            Some(Progress::Copied(_)) => return Err(has_ended().into()),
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

txn_core::__debug!(CopyInSink<T>);

async fn copy<T: Buf + Send + 'static>(
    link: &Link,
    sql: String,
    mut messages: UnboundedReceiver<Message<T>>,
    mut output: Output<Progress, Error>,
) -> Result<Progress> {
    let mut sink = pin!(link.ready().await?.copy_in::<_, T>(&sql).await?);
    loop {
        output.send(Progress::WantsMessage, |_| 0).await?;
        let in_the_way = async {
            output.hurried().await;
            sleep(PATIENCE).await;
        };
        let message = match select(pin!(messages.recv()), pin!(in_the_way)).await {
            Either::Left((message, _)) => message.ok_or_else(was_dropped)?,
            Either::Right(_) => return Err(was_in_the_way().into()),
        };
        match message {
            Message::Data(data) => sink.feed(data).await?,
            Message::Flush => sink.flush().await?,
            Message::Finish => return Ok(Progress::Copied(sink.finish().await?)),
        }
    }
}

txn_core::__errors! {
    has_ended(): Ended =
        "this `COPY` has ended, or lost its connection; start another with `copy_in`";
    was_dropped(): Misuse = "a `COPY` was dropped halfway; call `finish` on its sink";
    was_in_the_way(): Misuse =
        "other work needed the connection while a `COPY` waited for data; call `finish` on its \
         sink before the transaction does anything else with this database";
}
