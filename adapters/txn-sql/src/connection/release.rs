//! Giving a connection back to its pool.

use super::detached::Detached;
use super::session::{Health, Session};
use crate::dialect::{Fact, query_only};
use crate::driver::Driver;
use crate::support::{CLEANUP_LIMIT, within};

impl<D: Driver> Drop for Session<D> {
    /// Returns the connection to the pool as it was taken, or closes it.
    fn drop(&mut self) {
        self.changed.notify(usize::MAX);
        let state = self.state.get_mut();
        let Some(connection) = state.connection.take() else {
            return;
        };
        if let Some(monitor) = &state.monitor {
            monitor.reset();
        }
        if state.health >= Health::Disposable {
            return self.discard(Some(connection));
        }
        let dialect = self.pool.dialect;
        let maybe_open =
            state.health == Health::MaybeOpen && D::in_transaction(&connection) != Some(false);
        let resets = [
            maybe_open.then(|| dialect.rules().reset().to_owned()),
            state.query_only.then(|| query_only(false).to_owned()),
            state.name.take().map(|(_, undo)| undo),
        ];
        if resets == [None, None, None] {
            return self.runtime.enter(|| self.pool.driver.release(connection));
        }
        let mut detached = Detached::new(&self.pool.driver, self.runtime.clone(), Some(connection));
        let reset = async move {
            for sql in resets.into_iter().flatten() {
                let result;
                (detached, result) = detached.run(&sql).await;
                let failure = result.err().map(|error| detached.driver.describe(&error));
                if failure.is_some_and(|it| !dialect.says(&it, Fact::NothingToRollBack)) {
                    return;
                }
            }
            drop(detached.connection.take());
        };
        self.runtime.finish(async move {
            within(CLEANUP_LIMIT, reset).await;
        });
    }
}
