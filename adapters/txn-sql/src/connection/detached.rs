//! A connection that is closed unless its user gets to the end and takes it back.

use std::sync::Arc;

use txn_core::adapter::block_on;

use crate::dialect::Row;
use crate::driver::Driver;
use crate::support::{Runtime, error, helper_thread};

pub(crate) struct Detached<D: Driver> {
    pub driver: Arc<D>,
    runtime: Runtime,
    pub connection: Option<D::Connection>,
    /// Lets its maker count how many are left.
    pub token: Option<Arc<()>>,
}

impl<D: Driver> Detached<D> {
    pub fn new(
        driver: &Arc<D>,
        runtime: Runtime,
        connection: Option<D::Connection>,
    ) -> Detached<D> {
        Detached {
            driver: Arc::clone(driver),
            runtime,
            connection,
            token: None,
        }
    }

    /// Runs `sql`. Even on a blocking driver the wait for a server can be given up.
    pub async fn run(mut self, sql: &str) -> (Self, Result<Vec<Row>, D::Error>) {
        if !self.needs_a_thread() {
            let result = self.run_here(sql).await;
            return (self, result);
        }
        let sql = sql.to_owned();
        helper_thread::run(move || {
            let result = block_on(self.run_here(&sql));
            (self, result)
        })
        .await
    }

    /// Opens a connection outside the pool, with a wait that can be given up.
    pub async fn connect(mut self) -> Result<Self, D::Error> {
        let needs_a_thread = self.needs_a_thread();
        let connect = async move {
            self.connection = Some(self.driver.connect_aside().await?);
            Ok(self)
        };
        match needs_a_thread {
            true => helper_thread::run(|| block_on(connect)).await,
            false => connect.await,
        }
    }

    fn needs_a_thread(&self) -> bool {
        D::BLOCKING && self.driver.dialect().is_server()
    }

    async fn run_here(&mut self, sql: &str) -> Result<Vec<Row>, D::Error> {
        match &mut self.connection {
            Some(connection) => self.driver.run(connection, sql).await,
            None => Err(D::wrap(error::connection_lost())),
        }
    }
}

impl<D: Driver> Drop for Detached<D> {
    fn drop(&mut self) {
        if let Some(connection) = self.connection.take() {
            self.runtime.enter(|| self.driver.discard(connection));
        }
    }
}
