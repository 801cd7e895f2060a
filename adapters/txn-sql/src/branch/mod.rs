//! One transaction on one connection: a branch, as two-phase commit calls it.
//!
//! `statement` readies it for each piece of the user's work and `lease` hands that the connection.
//! `overlap` lets a statement that needs no readying go beside others.
//! `nested`, `commit`, `rollback` and `two_phase` are the steps that the core asks of it, through
//! `participant`. `loan` and `scripts` ask the server about work that txn could not see.

mod begin;
mod commit;
mod deferred;
mod failure;
mod hook_run;
mod host;
mod lease;
mod limits;
mod loan;
mod marks;
mod nested;
mod overlap;
mod participant;
mod rollback;
mod savepoints;
mod scripts;
mod state;
mod statement;
mod supervisor;
mod two_phase;

use std::sync::{Arc, OnceLock};

use txn_core::adapter::Loan;
use txn_core::participant::Resource;
use txn_core::{Error, Isolation, Transaction, TransactionId};

use self::hook_run::HookRun;
pub(crate) use self::hook_run::InsideHooks;
pub(crate) use self::host::{Ending, Event, Guest, Host};
pub use self::lease::Lease;
pub(crate) use self::participant::enlist;
use self::state::{BranchState, Phase};
use crate::connection::{Caller, Health, Pool, Session, Turn, User};
use crate::dialect::{Dialect, Extra, ServerRules};
use crate::driver::Driver;
use crate::support::SqlError;

pub(crate) struct Branch<D: Driver> {
    id: TransactionId,
    /// The primary's, even on a replica.
    resource: Resource,
    /// The first user. Its suspended callers wait for the commit too.
    caller: Caller,
    isolation: Isolation,
    read_only: bool,
    session: Arc<Session<D>>,
    host: Option<Arc<dyn Host<D>>>,
    /// The quoted id of an XA transaction, which it is only if it may have to prepare.
    xid: OnceLock<String>,
    state: Arc<BranchState>,
}

/// Where a branch is to run, and how.
pub(crate) struct Placement<'a, D: Driver> {
    pub resource: &'a Resource,
    pub pool: &'a Arc<Pool<D>>,
    /// The primary, if `pool` is a replica's.
    pub fallback: Option<&'a Arc<Pool<D>>>,
    pub host: Option<&'a Arc<dyn Host<D>>>,
    pub isolation: Isolation,
    pub without_xa: bool,
}

impl<D: Driver> Branch<D> {
    /// It takes no connection until it is used.
    pub fn new(at: Placement<'_, D>, transaction: &Transaction, caller: &Caller) -> Branch<D> {
        let id = transaction.id();
        let session = match at.host {
            Some(host) => Arc::clone(host.session()),
            None => Session::find(at.pool, caller, Some(id)),
        };
        at.fallback.inspect(|it| session.pool.fall_back_on(it));
        Branch {
            id,
            resource: at.resource.clone(),
            caller: Caller {
                kept: None,
                affinity: None,
                hook_claim: None,
                ..caller.clone()
            },
            isolation: at.isolation,
            read_only: transaction.is_read_only(),
            session,
            host: at.host.cloned(),
            xid: OnceLock::new(),
            state: Arc::new(BranchState::new(transaction, at.without_xa)),
        }
    }

    pub fn hook_run(&self, id: u64) -> HookRun {
        let savepoints = &mut self.state.lock().savepoints;
        let depth = savepoints.depth();
        savepoints.hooks.run_of(id, depth)
    }

    /// Makes `ids` the hooks that are in force for as long as the result is kept. Code `inside` one
    /// of those that are being run changes nothing.
    pub fn claim_hooks(&self, ids: &[u64], inside: &InsideHooks) -> Result<Option<Arc<()>>, Error> {
        let savepoints = &mut self.state.lock().savepoints;
        if (inside.0.iter()).any(|&(id, it)| it == self.id && savepoints.hooks.has(id)) {
            return Ok(None);
        }
        let depth = savepoints.depth();
        savepoints.hooks.claim(ids, depth).map(Some)
    }

    pub fn is_sandboxed(&self) -> bool {
        self.caller.sandbox.is_some()
    }

    fn dialect(&self) -> Dialect {
        self.session.pool.dialect
    }

    /// The server's rules, unless the settings of its session belong to a host.
    fn own_server(&self) -> Option<&'static dyn ServerRules> {
        self.dialect().server().filter(|_| self.host.is_none())
    }

    fn allows(&self, extra: Extra) -> bool {
        self.session.pool.extras.allow(extra)
    }

    fn describe(&self, error: &D::Error) -> SqlError {
        self.session.pool.driver.describe(error)
    }

    fn tell_host(&self, event: Event<'_>) {
        self.host.as_ref().inspect(|host| host.note(event));
    }

    /// A turn for our own statements.
    async fn turn(&self, user: User, loan: Option<Loan>) -> Result<Turn<D>, Error> {
        match &self.host {
            Some(host) if self.state.is_open() => {
                host.turn(Some(self.id), &self.caller, user).await
            }
            _ => self.session.turn(user, loan).await,
        }
    }

    /// Tells those who know of the transaction that it holds nothing any more.
    fn leave(&self) {
        self.session.pool.server.remove(self.id, self);
        self.tell_host(Event::Left(self.id));
    }
}

impl<D: Driver> Drop for Branch<D> {
    fn drop(&mut self) {
        let phase = std::mem::replace(&mut self.state.lock().phase, Phase::Ended);
        if phase != Phase::Ended {
            self.leave();
        }
        if matches!(phase, Phase::Open | Phase::Prepared(_)) {
            self.session.degrade(Health::Lost);
        }
        self.session.release_claim(self.id);
    }
}
