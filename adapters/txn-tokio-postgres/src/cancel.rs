//! Cancelling through the protocol's token, where the connection leads straight to a server.
//!
//! The driver closes a cancel request's socket without waiting for the other side, which can crash
//! PgBouncer 1.18 and 1.19.0. A pooler is known by its token, which names no real process.

use std::convert::Infallible;
use std::future::{Ready, ready};
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_postgres::tls::{ChannelBinding, MakeTlsConnect, TlsConnect, TlsStream};
use tokio_postgres::{CancelToken, Client, SimpleQueryMessage, Socket};
use txn_sql::Monitor;

/// Hides the type of a TLS connector.
pub(crate) struct Canceller(Box<dyn Fn(CancelToken) -> Monitor + Send + Sync>);

impl Canceller {
    pub fn new<T>(tls: T) -> Canceller
    where
        T: MakeTlsConnect<Socket, Stream: Send, TlsConnect: Send> + Clone + Send + Sync + 'static,
        <T::TlsConnect as TlsConnect<Socket>>::Future: Send,
    {
        Canceller(Box::new(move |token| {
            let tls = tls.clone();
            Monitor::cancelling(move || {
                let (token, tls) = (token.clone(), tls.clone());
                Box::pin(async move { token.cancel_query(tls).await.is_ok() })
            })
        }))
    }

    /// Takes a round trip. A connection that fails it is left for `BEGIN` to find out.
    pub async fn monitor_for(&self, client: &Client) -> Option<Monitor> {
        let token = client.cancel_token();
        let named = process_named_by(&token).await?.to_string();
        let answer = client.simple_query("SELECT pg_catalog.pg_backend_pid()");
        let is_named =
            |it: &_| matches!(it, SimpleQueryMessage::Row(row) if row.get(0) == Some(&named));
        let is_direct = answer.await.ok()?.iter().any(is_named);
        is_direct.then(|| self.0(token))
    }
}

/// A token shows its process only in the request that it writes, so it writes one to memory.
async fn process_named_by(token: &CancelToken) -> Option<i32> {
    const REQUEST_START: [u8; 8] = [0, 0, 0, 16, 4, 210, 22, 46];
    let mut written = Vec::new();
    let sent = token.cancel_query_raw(Recorder(&mut written), NoEncryption);
    sent.await.ok()?;
    let body = written.last_chunk::<16>()?.strip_prefix(&REQUEST_START)?;
    body.first_chunk().copied().map(i32::from_be_bytes)
}

/// A server that agrees to TLS, and keeps what it is sent.
struct Recorder<'a>(&'a mut Vec<u8>);

impl AsyncRead for Recorder<'_> {
    fn poll_read(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        buffer.put_slice(&b"S"[..buffer.remaining().min(1)]);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Recorder<'_> {
    fn poll_write(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.get_mut().0.extend(bytes);
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

impl TlsStream for Recorder<'_> {
    fn channel_binding(&self) -> ChannelBinding {
        ChannelBinding::none()
    }
}

/// Satisfies a token that requires TLS.
struct NoEncryption;

impl<'a> TlsConnect<Recorder<'a>> for NoEncryption {
    type Stream = Recorder<'a>;
    type Error = Infallible;
    type Future = Ready<Result<Recorder<'a>, Infallible>>;

    fn connect(self, recorder: Recorder<'a>) -> Self::Future {
        ready(Ok(recorder))
    }
}
