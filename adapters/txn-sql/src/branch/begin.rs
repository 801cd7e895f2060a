//! Beginning a slot's transaction.

use std::mem::replace;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use txn_core::{Error, ErrorKind, Isolation, Transaction};

use crate::dialect::{Begin, Extra, Fact};
use crate::driver::{Driver, Outcome, Sight};
use crate::slot::{Health, Lease, Limits, Phase, Request, Witness};
use crate::support::{boxed, error};

/// A connection that died in its pool fails at once. After a longer wait, the next would wait too.
const STALE_LIMIT: Duration = Duration::from_secs(1);

impl<D: Driver> Lease<D> {
    /// A failure dooms the transaction, or a body that ignores it would commit without this database.
    pub(super) async fn begin(&mut self, scope: &Transaction, request: &Request) -> Outcome<D> {
        let Err(error) = self.keep_trying(scope, request).await else {
            return Ok(());
        };
        self.slot.fail(match Error::find(&error) {
            // The request was dropped, or a scope's own timeout has dealt with it.
            Some(it) if matches!(it.kind(), ErrorKind::Ended | ErrorKind::TimedOut) => {
                return Err(error);
            }
            Some(it) => it.clone(),
            None => error::failed("the transaction could not begin", D::describe(&error)),
        });
        Err(error)
    }

    async fn keep_trying(&mut self, scope: &Transaction, request: &Request) -> Outcome<D> {
        let (mut tries, mut has_tried_extras) = (0, false);
        loop {
            self.slot.check().map_err(D::wrap)?;
            let is_kept = self.connect(request).await?;
            let sent = Instant::now();
            let error = match self.send_begin(scope, request).await {
                Err(error) if Error::find(&error).is_none() => error,
                result => return result,
            };
            tries += 1;
            let fresh_tries = (!is_kept && sent.elapsed() < STALE_LIMIT).then_some(tries);
            let goes_on = self.slot.pool().may_have_refused(&error)
                && !self.slot.says(&error, Fact::ReadOnly)
                && !replace(&mut has_tried_extras, true)
                && boxed(|| self.find_refused_extras()).await;
            if !goes_on && !boxed(|| self.reconnects(request, &error, fresh_tries)).await {
                return Err(self.failed(Some(scope), error));
            }
        }
    }

    /// `BEGIN` doubles as the test of a pooled connection, so a useless one earns another try, as a
    /// replica that is down does. Gives whether `error` is of that kind. There is a count of `tries`
    /// if the connection may have died in its pool.
    async fn reconnects(&mut self, by: &Request, error: &D::Error, tries: Option<usize>) -> bool {
        let (slot, pool) = (self.slot.clone(), self.slot.pool().clone());
        let has_others = tries.is_some_and(|tries| match pool.driver.capacity() {
            usize::MAX => tries == 1,
            capacity => tries <= capacity,
        });
        let is_useless = pool.broke(error) || slot.says(error, Fact::ReadOnly);
        let is_stale = is_useless && has_others && !slot.says(error, Fact::PoolerIsFull);
        // Part of the script may have run.
        if is_stale || pool.dialect.is_server() {
            self.close();
        }
        // A pooler lets clients in while its server is down.
        let is_on_replica = slot.is_on_replica.load(Ordering::Acquire);
        let falls_back = !is_stale && is_on_replica && pool.broke(error) && pool.is_down().await;
        if is_stale || falls_back {
            let session = &mut slot.lock().session;
            (session.health, session.is_worn_out) = (Health::Clean, false);
        }
        if falls_back {
            slot.fall_back_on_primary(by);
        }
        is_stale || falls_back
    }

    async fn send_begin(&mut self, scope: &Transaction, request: &Request) -> Outcome<D> {
        self.slot.check().map_err(D::wrap)?;
        if self.slot.route.host.is_some() {
            self.slot.lock().history.may_write = !scope.is_read_only();
            self.enter_host(request.script).await?;
        } else {
            self.check_nothing_left_open().await?;
            self.begin_for_real(scope, request).await?;
        }
        let mut state = self.slot.lock();
        // A rollback that has given up waiting has ended it already.
        if state.phase == Phase::Idle {
            state.phase = Phase::Open;
        }
        Ok(())
    }

    async fn begin_in_file(&mut self, request: &Request) -> Outcome<D> {
        self.slot.lock().history.may_write = !self.slot.is_read_only();
        let read_only = self.guard_writes(request).await?;
        self.slot.lock().history.may_write = !read_only;
        let mut sql = self.slot.dialect().begin(Begin {
            read_only,
            ..Begin::default()
        });
        let layout = self.slot.pool().layout.get().filter(|_| !read_only);
        if let Some(durably) = layout.and_then(|it| it.before_begin) {
            sql = format!("{durably};{sql}").into();
        }
        self.run(&sql).await.map(drop)
    }

    async fn begin_for_real(&mut self, scope: &Transaction, request: &Request) -> Outcome<D> {
        let Some(server) = self.slot.dialect().server() else {
            return self.begin_in_file(request).await;
        };
        if server.has().marks_sessions && !D::SCRIPTS_GIVE_ROWS {
            boxed(|| self.identify(false)).await?;
        }
        let (slot, script, read_only) = (&*self.slot, request.script, scope.is_read_only());
        let (pool, may_query) = (slot.pool(), !script.is_loan && !script.precedes_snapshot);
        // It is XA only if the coordinator already knows that another resource decides.
        let quirks = pool.dialect.quirks();
        let may_prepare = quirks.has_xa && !read_only && !slot.route.without_xa;
        let layout = pool.layout.get().filter(|_| may_prepare);
        let xid = layout.and_then(|it| Some(it.xid(&scope.early_branch_id(&pool.resource)?)));
        let is_limited =
            !quirks.replicas_are_serializable && slot.is_on_replica.load(Ordering::Acquire);
        let isolation = Some(match scope.isolation() {
            Isolation::Serializable if is_limited => Isolation::Snapshot,
            level => level,
        });

        let (sql, identifies, extras) = {
            let state = &mut *slot.lock();
            state.xid = state.xid.take().or(xid);
            state.lacks_xa = quirks.has_xa && state.xid.is_none();
            // An earlier try may have gone down with its connection.
            (state.limits, state.history.may_write) = (Limits::default(), !read_only);
            if state.lacks_xa || quirks.errors_abort && state.sight() == Sight::Statements {
                state.witness = Witness::Present;
            }
            let identifies = state.session.mark.is_none()
                && (server.has().marks_sessions && slot.allows(Extra::Mark)
                    || slot.needs_mark(state, scope, request));
            let mut sql = pool.dialect.begin(Begin {
                isolation,
                read_only,
                xid: state.xid.as_deref(),
                may_hang_up: !D::BLOCKING && slot.allows(Extra::HangUpCheck),
                leaves_witness: state.witness == Witness::Present && slot.allows(Extra::Witness),
                identifies,
                snapshot_follows: may_query && D::SCRIPTS_GIVE_ROWS,
                // Asking now saves a round trip if the transaction is promoted.
                asks_receipt: identifies
                    && script.starts_with_write
                    && !read_only
                    && scope.may_prepare(&pool.resource),
            });
            let waits = slot.limit_lock_waits(state, scope, may_query);
            // The identity is what tells of a stricter limit.
            let may_limit_time = (identifies || server.has().own_time_limit.is_none())
                && slot.allows(Extra::TimeLimit);
            let deadline = scope.deadline().filter(|_| may_limit_time);
            let time = state.limits.limit_time(server, deadline);
            for limit in [&waits, &time].into_iter().flatten() {
                sql.to_mut().extend([";", limit]);
            }
            let extras = [
                identifies.then_some(Extra::Mark),
                waits.map(|_| Extra::LockLimit),
                time.map(|_| Extra::TimeLimit),
            ];
            (sql, identifies, extras)
        };

        let sent = Instant::now();
        let mut rows = self.run(&sql).await?;
        if identifies && !D::SCRIPTS_GIVE_ROWS {
            rows = self.run(server.has().recall_identity).await?;
        }
        self.note_identity(&rows);
        self.slot.lock().history.begun = Some(sent..Instant::now());
        (extras.into_iter().flatten()).for_each(|it| self.slot.pool().extras.note(it, true));
        Ok(())
    }
}
