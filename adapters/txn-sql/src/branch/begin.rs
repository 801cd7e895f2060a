//! Beginning a branch's transaction.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Instant;

use txn_core::{Error, ErrorKind};

use super::Branch;
use super::ledger::Phase;
use crate::dialect::{Begin, Fact};
use crate::holdings;
use crate::request::{Purpose, Request};
use crate::session::Turn;
use crate::{Caller, Dialect, Driver, Lease, error};

impl<D: Driver> Branch<D> {
    pub(super) async fn begin(
        self: &Arc<Self>,
        lease: &mut Lease<D>,
        request: &Request,
    ) -> Result<(), D::Error> {
        (self.connect_and_begin(lease, request).await)
            .inspect_err(|it| self.could_not_begin(it))?;
        self.ledger.entries().phase = Phase::Open;
        if let Some(monitor) = &self.session.state.lock().monitor {
            monitor.supervise(Some(&self.ledger));
        }
        Ok(())
    }

    /// Dooms the transaction, or a body that ignores the error would commit without this database.
    pub(super) fn could_not_begin(&self, error: &D::Error) {
        let cause = match Error::find(error) {
            // The request was dropped, or a scope's own timeout has dealt with it.
            Some(it) if matches!(it.kind(), ErrorKind::Ended | ErrorKind::TimedOut) => return,
            Some(it) => it.clone(),
            None => error::failed(
                "the transaction could not begin",
                self.session.pool.driver.describe(error),
            ),
        };
        self.ledger.fail(cause);
    }

    async fn connect_and_begin(
        self: &Arc<Self>,
        lease: &mut Lease<D>,
        request: &Request,
    ) -> Result<(), D::Error> {
        let pool = &self.session.pool;
        // `BEGIN` doubles as the test of a pooled connection, so a dead one earns another try.
        let mut tries_left = pool.driver.capacity().unwrap_or(1);
        let was_connected = lease.turn.connection.is_some();
        loop {
            self.ledger.check().map_err(D::wrap)?;
            request.connect(&mut lease.turn).await?;
            self.holding.connected.store(true, Ordering::Release);
            self.ledger.check().map_err(D::wrap)?;
            let plainly = pool.begins_plainly.load(Ordering::Acquire);
            let Err(error) = self.send_begin(&mut lease.turn, request, plainly).await else {
                return Ok(());
            };
            if Error::find(&error).is_some() {
                return Err(error);
            }
            if !was_connected && pool.broke(&error) && tries_left > 0 {
                tries_left -= 1;
                self.session.start_over();
            } else if !plainly
                && pool
                    .dialect
                    .says(&pool.driver.describe(&error), Fact::Unsupported)
            {
                pool.begins_plainly.store(true, Ordering::Release);
                let undone = lease.turn.run("ROLLBACK").await;
                undone.inspect_err(|_| lease.turn.close())?;
            } else {
                if pool.dialect.is_server() {
                    // Part of the script may have run.
                    lease.turn.close();
                }
                return Err(lease.failed(error));
            }
        }
    }

    async fn send_begin(
        self: &Arc<Self>,
        turn: &mut Turn<D>,
        request: &Request,
        plainly: bool,
    ) -> Result<(), D::Error> {
        let (pool, dialect) = (&self.session.pool, self.dialect());
        turn.check_nothing_left_open().await?;
        let (transaction, lacks_xa) = {
            let mut entries = self.ledger.entries();
            // An earlier try may have gone down with its connection.
            entries.forget_settings();
            entries.lacks_xa |= plainly && dialect == Dialect::MySql;
            entries.has_witness =
                entries.lacks_xa || dialect.rules().errors_abort() && turn.is_supervised();
            (entries.transaction.clone(), entries.lacks_xa)
        };
        let mut begin = Begin {
            isolation: self.isolation,
            read_only: self.read_only,
            xid: None,
            plainly,
            may_hang_up: !D::BLOCKING,
            leaves_witness: self.ledger.entries().has_witness,
            identifies: false,
            snapshot_follows: false,
            asks_receipt: false,
        };
        let Some(server) = dialect.server() else {
            begin.read_only = guard_sqlite_writes(turn, &request.caller, self.read_only).await?;
            (self.holding.writes).store(!begin.read_only, Ordering::Release);
            let durably =
                (pool.layout.get()).and_then(|it| it.before_begin.filter(|_| !begin.read_only));
            let sql = durably
                .into_iter()
                .map(str::to_owned)
                .chain([dialect.rules().begin(begin)]);
            return turn.run(&sql.collect::<Vec<_>>().join(";")).await.map(drop);
        };
        if server.marks_sessions() {
            // A connection may remember its mark from before this pool, and the XA id names the server.
            let is_stranger = !lacks_xa && !pool.binary_log.is_known();
            begin.identifies = self.session.state.lock().mark.is_none();
            if is_stranger || begin.identifies && !D::SCRIPTS_GIVE_ROWS {
                turn.run_for_identity(server.identify()).await?;
                begin.identifies = false;
            }
        } else {
            begin.identifies = self.needs_mark(&transaction, request);
        }
        if let (Purpose::Statement(first), true) = (request.purpose, D::SCRIPTS_GIVE_ROWS) {
            begin.snapshot_follows = !first.precedes_snapshot;
            // Asking now saves a round trip if the transaction is promoted.
            begin.asks_receipt = first.starts_with_write
                && !self.read_only
                && transaction.may_prepare(&self.resource);
        }
        begin.xid = self.xid();
        let mut sql = server.begin(begin);
        let limits = [
            self.take_lock_wait_limit(&transaction),
            self.take_time_limit(&transaction),
        ];
        sql.extend(limits.iter().flatten().flat_map(|limit| [";", limit]));

        let sent = Instant::now();
        let mut identity = turn.run_for_identity(&sql).await?;
        if begin.identifies && !D::SCRIPTS_GIVE_ROWS {
            identity = turn.run_for_identity(server.recall_identity()).await?;
        }
        self.note(identity);
        if self.holding.mark().is_none() {
            self.holding.begun.get_or_init(|| sent..Instant::now());
            self.holding.owner.get_or_init(|| Arc::downgrade(self) as _);
        }
        Ok(())
    }
}

/// Has SQLite refuse writes if the work is `read_only`, or if a suspended caller holds the write
/// lock, for which a write would wait in vain. Gives whether it does.
pub(crate) async fn guard_sqlite_writes<D: Driver>(
    turn: &mut Turn<D>,
    caller: &Caller,
    read_only: bool,
) -> Result<bool, D::Error> {
    let pool = Arc::clone(&turn.session.pool);
    let held = holdings::at(&pool.location, &caller.suspended);
    let writer = held
        .iter()
        .rfind(|holding| holding.writes.load(Ordering::Acquire));
    let ban =
        writer.map(|it| error::self_deadlock(caller.scope, it.root, &pool.resource.to_string()));
    if let Some(ban) = ban.clone().filter(|_| pool.driver.writers_block_readers()) {
        return Err(D::wrap(ban));
    }
    let refuses = read_only || ban.is_some();
    turn.set_query_only(refuses).await?;
    if let Some(monitor) = &turn.session.state.lock().monitor {
        monitor.ban_writes(ban.filter(|_| !read_only));
    }
    Ok(refuses)
}
