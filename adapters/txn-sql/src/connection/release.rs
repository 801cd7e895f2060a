//! Giving a connection back to its pool.

use std::sync::Arc;
use std::sync::atomic::Ordering;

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
        if state.is_lost() || state.is_worn_out {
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
        // We have not seen its errors, which may all say that a failover has left it behind.
        let is_replica = (dialect
            .server()
            .filter(|_| maybe_open && state.monitor.is_none()))
        .map(|it| (it.is_replica(), Arc::clone(&self.pool)));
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
            if let Some((sql, pool)) = is_replica {
                let answer;
                (detached, answer) = detached.run(sql).await;
                match answer.map(|rows| rows.is_empty()) {
                    Ok(true) => pool.has_led_to_primary.store(true, Ordering::Relaxed),
                    Ok(false) if pool.has_led_to_primary.load(Ordering::Relaxed) => return,
                    Err(error) if pool.broke(&error) => return,
                    _ => {}
                }
            }
            drop(detached.connection.take());
        };
        self.runtime.finish(async move {
            within(CLEANUP_LIMIT, reset).await;
        });
    }
}
