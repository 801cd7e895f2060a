//! The protocol's own way to cancel a statement.

use std::sync::Arc;

use txn_core::participant::BoxFuture;

/// Sends PostgreSQL's cancel request for one connection. It needs no login, so it works on a server
/// that has no connection to spare.
///
/// Nothing says when such a request has landed. So it is sent only for a transaction that is being
/// rolled back, and that connection is then closed with the transaction still open. Neither a later
/// statement nor a pooler's next client can meet it.
///
/// Give none for a connection that may lead to a pooler, unless the driver waits for the other side
/// to close. tokio-postgres does not wait, and that can crash PgBouncer 1.18 and 1.19.0.
#[derive(Clone)]
pub struct CancelRequest(Arc<dyn Fn() -> BoxFuture<'static, bool> + Send + Sync>);

impl CancelRequest {
    /// `send` gives whether the request went out.
    pub fn new<F>(send: impl Fn() -> F + Send + Sync + 'static) -> CancelRequest
    where
        F: Future<Output = bool> + Send + 'static,
    {
        CancelRequest(Arc::new(move || Box::pin(send())))
    }

    pub(crate) async fn send(&self) -> bool {
        self.0().await
    }
}

impl std::fmt::Debug for CancelRequest {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("CancelRequest").finish_non_exhaustive()
    }
}
