//! The raw client.

use std::ops::Deref;

use tokio_postgres::Client;
use txn_sql::Lease;

use crate::driver::Postgres;

/// A borrowed client, from [`Db::connection`](crate::Db::connection).
///
/// It stays in the transaction it was taken in, or outside any, wherever it is used. After it is
/// dropped the transaction is checked, so an error ignored on it cannot become a partial commit.
///
/// It gives no `&mut Client`, because `Client::transaction` cannot nest: it would commit the
/// caller's transaction. Use a `nested` scope.
///
/// ```compile_fail,E0596
/// async fn begin(db: &txn_tokio_postgres::Db) {
///     db.connection().await.unwrap().transaction().await.unwrap();
/// }
/// ```
pub struct ConnectionGuard(Lease<Postgres>);

impl ConnectionGuard {
    pub(crate) fn new(lease: Lease<Postgres>) -> ConnectionGuard {
        lease.connection().note_loan();
        ConnectionGuard(lease)
    }
}

impl Deref for ConnectionGuard {
    type Target = Client;

    fn deref(&self) -> &Client {
        self.0.connection().client()
    }
}

txn_core::__debug!(ConnectionGuard);
