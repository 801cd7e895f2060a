//! From a request to the branch or the session that serves it.

use std::sync::Arc;

use txn_core::{Error, Isolation, Transaction};

use crate::branch::{Branch, Host, Lease, Placement, enlist};
use crate::connection::{Caller, Health, Pool, Purpose, Request, Session, Turn};
use crate::driver::Driver;
use crate::support::{boxed, error};

/// Where a handle's work goes, and on what terms.
pub(crate) struct Route<D: Driver> {
    pub primary: Arc<Pool<D>>,
    pub replica: Option<Arc<Pool<D>>>,
    pub host: Option<Arc<dyn Host<D>>>,
    pub strict: bool,
    pub without_xa: bool,
}

impl<D: Driver> Route<D> {
    pub async fn lease(&self, request: &Request) -> Result<Lease<D>, D::Error> {
        let Some(transaction) = &request.caller.transaction else {
            return boxed(|| self.lease_outside(request)).await;
        };
        if matches!(request.purpose, Purpose::Statement(script) if script.controls_transaction) {
            // Doomed, or a body that ignores a refused `ROLLBACK` would commit.
            let error = error::own_transaction_control();
            transaction.abort(error.clone());
            return Err(D::wrap(error));
        }
        let branch = self.branch(transaction, &request.caller).map_err(D::wrap)?;
        branch.lease(transaction, request).await
    }

    /// Enlists one if the transaction has none here.
    pub fn branch(
        &self,
        transaction: &Transaction,
        caller: &Caller,
    ) -> Result<Arc<Branch<D>>, Error> {
        let make = || Ok(Branch::new(self.place(transaction), transaction, caller));
        let branch = enlist(transaction, &self.primary.resource, make, Arc::clone)?;
        match branch.is_sandboxed() == caller.sandbox.is_some() {
            true => Ok(branch),
            false => Err(error::partly_sandboxed()),
        }
    }

    fn place(&self, transaction: &Transaction) -> Placement<'_, D> {
        let mut place = Placement {
            resource: &self.primary.resource,
            pool: &self.primary,
            fallback: None,
            host: self.host.as_ref(),
            isolation: transaction.isolation(),
            without_xa: self.without_xa,
        };
        if let Some(replica) = (self.replica.as_ref())
            .filter(|it| transaction.is_read_only() && !it.is_known_to_be_down())
        {
            let is_too_strict = place.isolation == Isolation::Serializable
                && !replica.dialect.rules().replicas_are_serializable();
            // One that asks for the level by name stays on the primary.
            if !is_too_strict || !transaction.isolation_is_explicit() {
                (place.pool, place.fallback) = (replica, Some(&self.primary));
                if is_too_strict {
                    place.isolation = Isolation::Snapshot;
                }
            }
        }
        place
    }

    async fn lease_outside(&self, request: &Request) -> Result<Lease<D>, D::Error> {
        if self.strict {
            return Err(D::wrap(error::strict(&self.primary.resource)));
        }
        if matches!(request.purpose, Purpose::Statement(script) if script.only_begins) {
            return Err(D::wrap(error::own_transaction_control()));
        }
        let turn = match &self.host {
            Some(host) => {
                let turn = host.turn(None, &request.caller, request.user()).await;
                let mut turn = turn.map_err(D::wrap)?;
                request.connect(&mut turn).await?;
                let entered = Arc::clone(host).enter(&mut turn, None, request.purpose);
                entered.await.map_err(D::wrap)?;
                turn
            }
            None => self.autocommitting_turn(request).await?,
        };
        let mut lease = Lease::outside(turn, self.host.clone());
        lease.start(request);
        Ok(lease)
    }

    async fn autocommitting_turn(&self, request: &Request) -> Result<Turn<D>, D::Error> {
        let (pool, caller) = (&self.primary, &request.caller);
        let mut turn = loop {
            let turn = request.turn(&Session::find(pool, caller, None)).await?;
            // A transaction may have claimed a kept session during the wait.
            if turn.session.state.lock().claim.is_none() {
                break turn;
            }
        };
        request.connect(&mut turn).await?;
        turn.check_nothing_left_open().await?;
        let may_begin_unseen = match request.purpose {
            Purpose::Statement(script) => script.controls_transaction || script.is_unsure,
            Purpose::Loan => !turn.is_supervised(),
        };
        if may_begin_unseen {
            turn.session.degrade(Health::MaybeOpen);
        }
        // It is asked for once, and lets a read that nobody wants be ended on the server.
        let remembers_mark = pool.dialect.server().is_some_and(|it| it.marks_sessions())
            && turn.connection.as_ref().and_then(D::session_id).is_some();
        if !pool.dialect.is_server() {
            turn.guard_writes(caller, false).await?;
        } else if remembers_mark || !caller.suspended.is_empty() {
            turn.mark_session().await?;
        }
        Ok(turn)
    }
}

impl<D: Driver> Clone for Route<D> {
    fn clone(&self) -> Route<D> {
        Route {
            primary: Arc::clone(&self.primary),
            replica: self.replica.clone(),
            host: self.host.clone(),
            ..*self
        }
    }
}
