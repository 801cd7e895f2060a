//! Beginning a slot's transaction.

use std::mem::replace;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use txn_core::{Error, ErrorKind, Isolation, Transaction};

use crate::dialect::{Begin, Extra, Fact, ServerRules};
use crate::driver::{Driver, Sight};
use crate::slot::{Health, Lease, Limits, Phase, Request, Witness};
use crate::support::{boxed, error};

/// A connection that died in its pool fails at once. After a longer wait, the next would wait too.
const STALE_LIMIT: Duration = Duration::from_secs(1);

impl<D: Driver> Lease<D> {
    /// A failure dooms the transaction, or a body that ignores it would commit without this database.
    pub(super) async fn begin(
        &mut self,
        scope: &Transaction,
        request: &Request,
    ) -> Result<(), D::Error> {
        let Err(error) = self.connect_and_begin(scope, request).await else {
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

    async fn connect_and_begin(
        &mut self,
        scope: &Transaction,
        request: &Request,
    ) -> Result<(), D::Error> {
        let (mut tries, mut has_tried_extras) = (0, false);
        loop {
            self.slot.check().map_err(D::wrap)?;
            let is_kept = self.connect(request).await?;
            let sent = Instant::now();
            let error = match self.send_begin(scope, request, sent).await {
                Err(error) if Error::find(&error).is_none() => error,
                result => return result,
            };
            tries += 1;
            let may_be_stale = !is_kept && sent.elapsed() < STALE_LIMIT;
            let goes_on = self.slot.pool().may_have_refused(&error)
                && !self
                    .slot
                    .dialect()
                    .says(&D::describe(&error), Fact::ReadOnly)
                && !replace(&mut has_tried_extras, true)
                && boxed(|| self.find_refused_extras()).await;
            if !goes_on
                && !boxed(|| self.replace_connection(request, &error, may_be_stale, tries)).await
            {
                return Err(self.failed(Some(scope), error));
            }
        }
    }

    /// `BEGIN` doubles as the test of a pooled connection, so a useless one earns another try, as a
    /// replica that is down does. Gives whether `error` is of that kind.
    async fn replace_connection(
        &mut self,
        request: &Request,
        error: &D::Error,
        may_be_stale: bool,
        tries: usize,
    ) -> bool {
        let (slot, pool) = (self.slot.clone(), self.slot.pool().clone());
        let says = |fact| pool.dialect.says(&D::describe(error), fact);
        let has_others = match pool.driver.capacity() {
            usize::MAX => tries == 1,
            capacity => tries <= capacity,
        };
        let is_useless = pool.broke(error) || says(Fact::ReadOnly);
        let is_stale = is_useless && may_be_stale && has_others && !says(Fact::PoolerIsFull);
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
            slot.fall_back_on_primary(request);
        }
        is_stale || falls_back
    }

    async fn send_begin(
        &mut self,
        scope: &Transaction,
        request: &Request,
        sent: Instant,
    ) -> Result<(), D::Error> {
        self.slot.check().map_err(D::wrap)?;
        if self.slot.route.host.is_some() {
            self.slot.lock().history.may_write = !scope.is_read_only();
            self.enter_host(request.script).await?;
        } else {
            self.check_nothing_left_open().await?;
            match self.slot.dialect().server() {
                Some(server) => self.begin_on_server(server, scope, request, sent).await?,
                None => self.begin_in_file(request).await?,
            }
        }
        let mut state = self.slot.lock();
        // A rollback that has given up waiting has ended it already.
        if state.phase == Phase::Idle {
            state.phase = Phase::Open;
        }
        Ok(())
    }

    async fn begin_in_file(&mut self, request: &Request) -> Result<(), D::Error> {
        self.slot.lock().history.may_write = !self.slot.is_read_only();
        let read_only = self.guard_writes(request).await?;
        self.slot.lock().history.may_write = !read_only;
        let mut sql = (self.slot.dialect().rules()).begin(Begin {
            read_only,
            ..Begin::BARE
        });
        let layout = self.slot.pool().layout.get().filter(|_| !read_only);
        if let Some(durably) = layout.and_then(|it| it.before_begin) {
            sql = format!("{durably};{sql}").into();
        }
        self.run(&sql).await.map(drop)
    }

    async fn begin_on_server(
        &mut self,
        server: &dyn ServerRules,
        scope: &Transaction,
        request: &Request,
        sent: Instant,
    ) -> Result<(), D::Error> {
        if server.has().marks_sessions && !D::SCRIPTS_GIVE_ROWS {
            boxed(|| self.identify(false)).await?;
        }
        let (slot, script, read_only) = (&*self.slot, request.script, scope.is_read_only());
        let (pool, may_query) = (slot.pool(), !script.is_loan && !script.precedes_snapshot);
        // It is XA only if the coordinator already knows that another resource decides.
        let may_prepare = server.quirks().has_xa && !read_only && !slot.route.without_xa;
        let early = may_prepare
            .then(|| scope.early_branch_id(&pool.resource))
            .flatten();
        let xid = early
            .zip(pool.layout.get())
            .map(|(id, layout)| layout.xid(&id));
        let is_too_strict = scope.isolation() == Isolation::Serializable
            && !server.quirks().replicas_are_serializable
            && slot.is_on_replica.load(Ordering::Acquire);

        let (sql, identifies, extras) = {
            let state = &mut *slot.lock();
            state.xid = state.xid.take().or(xid);
            state.lacks_xa = server.quirks().has_xa && state.xid.is_none();
            // An earlier try may have gone down with its connection.
            (state.limits, state.history.may_write) = (Limits::default(), !read_only);
            if state.lacks_xa || server.quirks().errors_abort && state.sight() == Sight::Statements
            {
                state.witness = Witness::Present;
            }
            let identifies = state.session.mark.is_none()
                && (server.has().marks_sessions && slot.allows(Extra::Mark)
                    || slot.needs_mark(state, scope, request));
            let mut sql = server.begin(Begin {
                isolation: if is_too_strict {
                    Isolation::Snapshot
                } else {
                    scope.isolation()
                },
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
            let time =
                (state.limits).limit_time(server, scope.deadline().filter(|_| may_limit_time));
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
