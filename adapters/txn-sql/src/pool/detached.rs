//! A connection that is closed unless its user gets to the end and takes it back.

use std::sync::Arc;

use crate::dialect::Row;
use crate::driver::{Driver, Outcome};
use crate::support::{Runtime, error, unblock};

pub(crate) struct Detached<D: Driver> {
    pub connection: Option<D::Connection>,
    pub runtime: Runtime,
    /// Lets its maker count how many are left.
    pub token: Option<Arc<()>>,
}

impl<D: Driver> Detached<D> {
    pub fn new(connection: Option<D::Connection>, runtime: &Runtime) -> Detached<D> {
        Detached {
            connection,
            runtime: runtime.clone(),
            token: None,
        }
    }

    pub async fn run(&mut self, sql: &str) -> Outcome<D, Vec<Row>> {
        match &mut self.connection {
            Some(connection) => D::run(connection, sql).await,
            None => Err(D::wrap(error::connection_lost())),
        }
    }

    /// [`run`](Self::run) on a thread of its own, so that a blocking driver's wait can be given up.
    pub async fn run_on_a_thread(&mut self, sql: &str) -> Outcome<D, Vec<Row>> {
        let empty = Detached::new(None, &self.runtime);
        let (mut own, sql) = (std::mem::replace(self, empty), sql.to_owned());
        let work = async move { (own.run(&sql).await, own) };
        let result;
        (result, *self) = unblock(work).await;
        result
    }
}

impl<D: Driver> Drop for Detached<D> {
    fn drop(&mut self) {
        if let Some(connection) = self.connection.take() {
            self.runtime.enter(|| D::discard(connection));
        }
    }
}
