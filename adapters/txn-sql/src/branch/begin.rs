//! Beginning a branch's transaction.

use std::sync::Arc;
use std::time::{Duration, Instant};

use txn_core::{Error, ErrorKind, Transaction};

use super::Branch;
use super::host::{Guest, Host};
use super::lease::Lease;
use super::limits::Limits;
use super::state::{Phase, Witness};
use crate::connection::{Caller, Purpose, Request, Turn};
use crate::dialect::{Begin, Extra, Fact, ServerRules};
use crate::driver::{Driver, Monitored};
use crate::support::error;

/// A connection that died in its pool fails at once. After a longer wait, the next would wait too.
const STALE_LIMIT: Duration = Duration::from_secs(1);

impl<D: Driver> Branch<D> {
    /// A failure dooms the transaction, or a body that ignores it would commit without this database.
    pub(super) async fn begin(
        self: &Arc<Self>,
        lease: &mut Lease<D>,
        request: &Request,
    ) -> Result<(), D::Error> {
        let begun = match &self.host {
            Some(host) => self.enter(host, &mut lease.turn, request).await,
            None => self.connect_and_begin(lease, request).await,
        };
        let Err(error) = begun else {
            self.state.lock().phase = Phase::Open;
            self.session.monitor_transaction(Some(&self.state));
            return Ok(());
        };
        match Error::find(&error) {
            // The request was dropped, or a scope's own timeout has dealt with it.
            Some(it) if matches!(it.kind(), ErrorKind::Ended | ErrorKind::TimedOut) => {}
            Some(it) => drop(self.state.fail(it.clone())),
            None => {
                let cause = self.describe(&error);
                (self.state).fail(error::failed("the transaction could not begin", cause));
            }
        }
        Err(error)
    }

    pub(super) async fn enter(
        &self,
        host: &Arc<dyn Host<D>>,
        turn: &mut Turn<D>,
        request: &Request,
    ) -> Result<(), D::Error> {
        request.connect(turn).await?;
        self.state.check().map_err(D::wrap)?;
        self.state.lock().history.may_write = !self.read_only;
        let guest = Guest {
            id: self.id,
            state: Arc::clone(&self.state),
            isolation: self.isolation,
            read_only: self.read_only,
        };
        let entered = Arc::clone(host).enter(turn, Some(guest), request.purpose);
        entered.await.map_err(D::wrap)
    }

    async fn connect_and_begin(
        self: &Arc<Self>,
        lease: &mut Lease<D>,
        request: &Request,
    ) -> Result<(), D::Error> {
        let (pool, dialect) = (&self.session.pool, self.dialect());
        // `BEGIN` doubles as the test of a pooled connection, so a useless one earns another try.
        let mut tries_left = match lease.turn.connection {
            Some(_) => 0,
            None => pool.driver.capacity().unwrap_or(1),
        };
        let mut has_tried_extras = false;
        loop {
            self.state.check().map_err(D::wrap)?;
            request.connect(&mut lease.turn).await?;
            pool.server.add(self.id, self);
            self.state.check().map_err(D::wrap)?;
            let sent = Instant::now();
            let error = match self.send_begin(&mut lease.turn, request).await {
                Err(error) if Error::find(&error).is_none() => error,
                result => return result,
            };
            let says = |fact| dialect.says(&self.describe(&error), fact);
            let is_stale = pool.broke(&error) || says(Fact::ReadOnly);
            let deserves_another = is_stale
                && tries_left > 0
                && sent.elapsed() < STALE_LIMIT
                && !says(Fact::PoolerIsFull);
            if deserves_another || pool.broke(&error) && self.read_only && pool.may_fall_back() {
                tries_left = tries_left.saturating_sub(1);
                lease.turn.close();
                // The next connection may come from another server.
                pool.server.remove(self.id, &**self);
                if !deserves_another && !pool.falls_back_now().await {
                    return Err(lease.failed(error));
                }
                self.session.start_over();
            } else if !pool.may_have_refused(&error)
                || std::mem::replace(&mut has_tried_extras, true)
                || !lease.turn.find_refused_extras(self.xid()).await
            {
                if dialect.is_server() {
                    // Part of the script may have run.
                    lease.turn.close();
                }
                return Err(lease.failed(error));
            }
        }
    }

    async fn send_begin(&self, turn: &mut Turn<D>, request: &Request) -> Result<(), D::Error> {
        turn.check_nothing_left_open().await?;
        self.take_early_id();
        let rules = self.dialect().rules();
        let is_unannounced = rules.errors_abort() && turn.is_supervised();
        let (transaction, lacks_xa) = {
            let mut state = self.state.lock();
            // An earlier try may have gone down with its connection.
            state.limits = Limits::default();
            state.history.may_write = !self.read_only;
            state.lacks_xa = rules.has_xa() && !self.uses_xa();
            if state.lacks_xa || is_unannounced {
                state.unchecked.witness = Witness::Present;
            }
            (state.transaction.clone(), state.lacks_xa)
        };
        let begin = Begin {
            isolation: self.isolation,
            read_only: self.read_only,
            xid: self.xid(),
            may_hang_up: !D::BLOCKING && self.allows(Extra::HangUpCheck),
            leaves_witness: (lacks_xa || is_unannounced) && self.allows(Extra::Witness),
            ..Begin::BARE
        };
        match self.dialect().server() {
            Some(server) => {
                (self.begin_on_server(turn, server, begin, &transaction, request)).await
            }
            None => self.begin_in_file(turn, begin, &request.caller).await,
        }
    }

    async fn begin_in_file(
        &self,
        turn: &mut Turn<D>,
        mut begin: Begin<'_>,
        caller: &Caller,
    ) -> Result<(), D::Error> {
        begin.read_only = turn.guard_writes(caller, self.read_only).await?;
        self.state.lock().history.may_write = !begin.read_only;
        let mut sql = self.dialect().rules().begin(begin);
        let layout = self.session.pool.layout.get().filter(|_| !begin.read_only);
        if let Some(durably) = layout.and_then(|it| it.before_begin) {
            sql = format!("{durably};{sql}");
        }
        turn.run(&sql).await.map(drop)
    }

    async fn begin_on_server(
        &self,
        turn: &mut Turn<D>,
        server: &dyn ServerRules,
        mut begin: Begin<'_>,
        transaction: &Transaction,
        request: &Request,
    ) -> Result<(), D::Error> {
        if server.marks_sessions() {
            begin.identifies = self.session.state.lock().mark.is_none() && self.allows(Extra::Mark);
            if begin.identifies && !D::SCRIPTS_GIVE_ROWS {
                turn.identify(Extra::Mark, server.identify(), false).await?;
                begin.identifies = false;
            }
        } else {
            begin.identifies = self.needs_mark(transaction, request);
        }
        let may_query = matches!(request.purpose, Purpose::Statement(it) if !it.precedes_snapshot);
        if let (Purpose::Statement(first), true) = (request.purpose, D::SCRIPTS_GIVE_ROWS) {
            begin.snapshot_follows = may_query;
            // Asking now saves a round trip if the transaction is promoted.
            begin.asks_receipt = first.starts_with_write
                && !self.read_only
                && transaction.may_prepare(&self.resource);
        }
        let waits = self.limit_lock_waits(transaction, may_query);
        // The identity is what tells of a stricter limit.
        let may_limit_time = (begin.identifies || server.own_time_limit().is_none())
            && self.allows(Extra::TimeLimit);
        let deadline = transaction.deadline().filter(|_| may_limit_time);
        let time = self.state.lock().limits.limit_time(server, deadline);
        let mut sql = server.begin(begin);
        sql.extend(
            [&waits, &time]
                .into_iter()
                .flatten()
                .flat_map(|it| [";", it]),
        );

        let sent = Instant::now();
        let mut rows = turn.run(&sql).await?;
        if begin.identifies && !D::SCRIPTS_GIVE_ROWS {
            rows = turn.run(server.recall_identity()).await?;
        }
        self.note_identity(turn.note_identity(&rows));
        self.state.lock().history.begun = Some(sent..Instant::now());
        let extras = [
            (Extra::Mark, begin.identifies),
            (Extra::LockLimit, waits.is_some()),
            (Extra::TimeLimit, time.is_some()),
        ];
        for (extra, _) in extras.into_iter().filter(|it| it.1) {
            self.session.pool.extras.note(extra, true);
        }
        Ok(())
    }
}
