//! How a slot gets its connection, and gives it back.

use std::mem::take;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::Waker;

use parking_lot::MutexGuard;

use super::request::Request;
use super::state::{Health, OUTER_GUARD, Phase, Session, User};
use super::watchlist::{self, Listing};
use super::{Inner, Lease, Slot};
use crate::dialect::{Fact, query_only};
use crate::driver::{Driver, Outcome, Status};
use crate::pool::Detached;
use crate::support::{CLEANUP_LIMIT, boxed, error, until, within};

impl<D: Driver> Lease<D> {
    /// Takes a connection if the slot has none. Gives whether it is one that earlier work has used.
    pub(crate) async fn connect(&mut self, request: &Request) -> Outcome<D, bool> {
        let is_fresh = loop {
            let kept = match &*self.slot.inner.lock() {
                inner if inner.state.is_lost() => return Err(D::wrap(error::connection_lost())),
                inner if inner.listing.is_some() && self.connection.is_some() => return Ok(true),
                inner => inner.kept.clone().filter(|_| inner.home.is_none()),
            };
            let home = match (kept, self.slot.route.host.clone()) {
                (_, Some(host)) => Some(host.home(request).await),
                (Some(kept), _) => Some(boxed(|| kept.turn(request, false)).await),
                _ => None,
            };
            if let Some(home) = home
                && self.move_in(home.map_err(D::wrap)?)
            {
                return Err(D::wrap(error::connection_lost()));
            } else if self.connection.is_some() {
                break false;
            }
            let acquired = until(request.abandoned(), self.slot.acquire(request)).await;
            self.connection = acquired.unwrap_or_else(|| Err(D::wrap(error::ended())))?;
            match self.connection {
                Some(_) => break true,
                None => self.slot.fall_back_on_primary(request),
            }
        };
        let (slot, monitor) = (&self.slot, self.connection.as_ref().and_then(D::monitor));
        let me = Arc::downgrade(slot);
        monitor.inspect(|it| it.report_to(Some(me.clone())));
        let listing = Listing::new(slot.pool().server, request.transaction.as_ref(), me);
        let inner = &mut *slot.inner.lock();
        inner.listing = Some(listing);
        if is_fresh {
            inner.state.session.mark = monitor.and_then(|it| it.mark.get().copied());
            inner.state.session.monitor = monitor.cloned();
        }
        Ok(!is_fresh)
    }

    /// Takes over the connection of another slot. Gives whether that is lost.
    fn move_in(&mut self, mut home: Lease<D>) -> bool {
        let (session, guard) = {
            let mut state = home.slot.lock();
            let guard = state.user().filter(|_| state.users.len() > 1).cloned();
            let session = take(&mut state.session);
            // A timeout there has to be able to stop what runs here.
            state.session.mark = session.mark;
            (session, guard)
        };
        // Those who wait for autocommitted work have to see what it is.
        if self.slot.first.transaction.is_some() {
            home.pass_to(User::Guest);
        }
        self.connection = home.connection.take();
        let inner = &mut *self.slot.inner.lock();
        if let Some(guard) = guard {
            inner.state.users.insert(0, (OUTER_GUARD, guard));
            inner.connection = self.connection.as_ref().and_then(D::duplicate);
        }
        (inner.state.session, inner.home) = (session, Some(Box::new(home)));
        inner.state.is_lost()
    }
}

impl<D: Driver> Slot<D> {
    /// `None` from a replica that is down.
    async fn acquire(&self, request: &Request) -> Outcome<D, Option<D::Connection>> {
        let (pool, transaction) = (self.pool(), request.transaction.as_ref());
        let _stall = self.stall(request).map_err(D::wrap)?;
        match self.is_on_replica.load(Ordering::Acquire) {
            true => (boxed(|| pool.acquire_unless_down(transaction)).await).transpose(),
            false => pool.acquire(transaction, None).await.map(Some),
        }
    }

    /// Fails if waiting for a connection could never end.
    fn stall(&self, request: &Request) -> Result<Option<impl Send + use<D>>, txn_core::Error> {
        let pool = self.pool();
        let mut held = watchlist::summaries_of(pool.server, &request.suspended);
        held.retain(|it| it.pool == pool.resource);
        let Some(nearest) = held.last().map(|it| it.root) else {
            return Ok(None);
        };
        let stall = pool.stall(held.iter().map(|it| it.transaction).collect());
        let (callee, capacity) = (request.scope.unwrap_or(nearest), pool.driver.capacity());
        (stall.map(Some)).ok_or_else(|| error::exhausted(callee, nearest, &pool.resource, capacity))
    }

    /// For a slot that has no connection. Any home is the replica's.
    pub fn fall_back_on_primary(&self, request: &Request) {
        self.give_back(self.inner.lock());
        self.is_on_replica.store(false, Ordering::Release);
        self.claim_kept(request);
    }

    /// Ends a change: closes a lost connection or gives back a spent one, and wakes those who wait.
    pub(super) fn settle(&self, mut inner: MutexGuard<'_, Inner<D>>) {
        let state = &mut inner.state;
        let (waiters, is_free) = (take(&mut state.waiters), state.users.is_empty());
        let is_spent = is_free && state.is_done && state.signals_on_their_way == 0;
        let is_lost = is_free && state.is_lost();
        let lost = inner.connection.take_if(|_| is_lost);
        let lost = lost.map(|it| Detached::<D>::new(Some(it), &self.runtime));
        match is_spent {
            true => self.give_back(inner),
            false => drop(inner),
        }
        drop(lost);
        waiters.into_iter().for_each(Waker::wake);
    }

    fn give_back(&self, mut inner: MutexGuard<'_, Inner<D>>) {
        let (connection, mut session) = (inner.connection.take(), take(&mut inner.state.session));
        let (kept, home, listing) = (inner.kept.take(), inner.home.take(), inner.listing.take());
        drop((inner, listing));
        let supervisor = home.as_ref().map(|it| Arc::downgrade(&it.slot) as _);
        (session.monitor.as_ref()).inspect(|it| it.report_to(supervisor));
        if let Some(mut home) = home {
            home.connection = connection;
            home.slot.update(|state| {
                session.is_worn_out |= state.session.is_worn_out;
                state.session = session;
            });
            if let Some(host) = self.route.host.clone() {
                home.pass_to(User::Txn);
                host.leave(self, *home);
            }
        } else if let Some(connection) = connection {
            self.release(connection, session);
        }
        kept.inspect(|it| it.lock().is_claimed = false);
    }

    /// Returns the connection to the pool as it was taken, or closes it.
    fn release(&self, connection: D::Connection, session: Session) {
        let (pool, dialect) = (self.pool(), self.dialect());
        let maybe_open =
            session.health == Health::MaybeOpen && D::status(&connection) != Status::Idle;
        let resets = [
            maybe_open.then(|| dialect.quirks().reset.to_owned()),
            session.query_only.then(|| query_only(false).to_owned()),
            session.name.map(|(_, undo)| undo),
        ];
        if session.health >= Health::Lost || session.is_worn_out {
            return self.runtime.enter(|| D::discard(connection));
        } else if resets == [None, None, None] {
            return self.runtime.enter(|| pool.driver.release(connection));
        }
        // We have not seen its errors, which may all say that a failover has left it behind.
        let server = dialect.server().filter(|_| maybe_open && !D::BLOCKING);
        let (pool, is_replica) = (Arc::clone(pool), server.map(|it| it.has().is_replica));
        let mut it = Detached::<D>::new(Some(connection), &self.runtime);
        let reset = async move {
            for sql in resets.into_iter().flatten() {
                let failure = it.run(&sql).await.err().map(|error| D::describe(&error));
                if failure.is_some_and(|it| !dialect.says(&it, Fact::NothingToRollBack)) {
                    return;
                }
            }
            if let Some(sql) = is_replica {
                match it.run(sql).await.map(|rows| rows.is_empty()) {
                    Ok(true) => pool.has_led_to_primary.store(true, Ordering::Relaxed),
                    Ok(false) if pool.has_led_to_primary.load(Ordering::Relaxed) => return,
                    Err(error) if pool.broke(&error) => return,
                    _ => {}
                }
            }
            drop(it.connection.take());
        };
        (self.runtime).finish(async { within(CLEANUP_LIMIT, reset).await.unwrap_or(()) });
    }
}

impl<D: Driver> Drop for Slot<D> {
    fn drop(&mut self) {
        let state = &mut self.inner.get_mut().state;
        if matches!(state.phase, Phase::Open | Phase::Prepared(_)) {
            state.degrade(Health::Lost);
        }
        if !state.is_done || !state.users.is_empty() {
            self.give_back(self.inner.lock());
        }
    }
}
