//! Running txn's own SQL in a turn.

use std::future::poll_fn;

use super::caller::Caller;
use super::session::Session;
use super::turn::{PATIENCE, Turn};
use crate::dialect::{Extra, Identity, Row, query_only};
use crate::driver::{Driver, Monitor};
use crate::support::{SqlError, boxed, error, unique_number, until, within};

impl<D: Driver> Turn<D> {
    /// A connection that breaks is closed.
    pub async fn run(&mut self, sql: &str) -> Result<Vec<Row>, D::Error> {
        let server = self.session.pool.dialect.server();
        let may_go_unanswered = server.is_some_and(|it| it.drops_cancelled_scripts());
        let _watch =
            (may_go_unanswered && sql.contains(';')).then(|| self.session.watch_for_silence());
        if D::BLOCKING || !std::mem::take(&mut self.session.state.lock().may_have_leftovers) {
            return self.run_here(sql).await;
        }
        let answer = boxed(|| within(PATIENCE, self.run_here(sql))).await;
        answer.unwrap_or_else(|| {
            self.close();
            Err(D::wrap(error::left_running()))
        })
    }

    /// [`run`](Self::run), for a caller that only looks at the error.
    pub async fn ask(&mut self, sql: &str) -> Result<Vec<Row>, SqlError> {
        (self.run(sql).await).map_err(|error| self.session.pool.driver.describe(&error))
    }

    /// [`run`](Self::run) for SQL that ends a transaction or follows its end. On any driver, the
    /// wait for a server that has gone silent is limited, and can be given up.
    pub async fn run_ending(&mut self, sql: &str) -> Result<Vec<Row>, D::Error> {
        let may_go_silent = self.session.pool.dialect.is_server() && self.connection.is_some();
        let _watch = may_go_silent.then(|| self.session.watch_for_silence());
        match may_go_silent && D::BLOCKING {
            true => boxed(|| self.run_on_a_thread(sql)).await,
            false => self.run_here(sql).await,
        }
    }

    /// [`run_ending`](Self::run_ending) for SQL that has been sent on another handle to the connection.
    pub async fn await_ending(
        &mut self,
        answer: impl Future<Output = Result<Vec<Row>, D::Error>>,
    ) -> Result<Vec<Row>, D::Error> {
        let (session, _watch) = (&self.session, self.session.watch_for_silence());
        self.in_flight = true;
        let answer = until(poll_fn(|cx| session.poll_severed(cx)), answer).await;
        self.conclude(answer)
    }

    async fn run_here(&mut self, sql: &str) -> Result<Vec<Row>, D::Error> {
        let session = &self.session;
        let Some(connection) = &mut self.connection else {
            return Err(D::wrap(error::connection_lost()));
        };
        let monitor = D::monitor(connection);
        let own_sql = monitor.as_deref().map(Monitor::own_sql);
        self.in_flight = true;
        let severed = poll_fn(|cx| session.poll_severed(cx));
        let answer = until(severed, session.pool.driver.run(connection, sql)).await;
        drop(own_sql);
        self.conclude(answer)
    }

    async fn run_on_a_thread(&mut self, sql: &str) -> Result<Vec<Row>, D::Error> {
        self.in_flight = true;
        let (detached, session) = (self.detach(), &self.session);
        let answer = until(poll_fn(|cx| session.poll_severed(cx)), detached.run(sql)).await;
        let answer = answer.map(|(mut detached, result)| {
            self.connection = detached.connection.take();
            result
        });
        self.conclude(answer)
    }

    fn conclude<T>(&mut self, answer: Option<Result<T, D::Error>>) -> Result<T, D::Error> {
        self.in_flight = answer.is_none();
        let pool = &self.session.pool;
        let result = answer.unwrap_or_else(|| Err(D::wrap(error::no_answer(&pool.resource))));
        if let Err(error) = &result {
            (self.session).note_failure(&pool.driver.describe(error), false);
        }
        if self.in_flight || result.as_ref().is_err_and(|error| pool.broke(error)) {
            self.close();
        }
        result
    }

    /// Runs `script` and then `query`, in one round trip if the driver can, and gives the rows.
    pub async fn run_then_ask(
        &mut self,
        script: Option<&str>,
        query: &str,
    ) -> Result<Vec<Row>, D::Error> {
        match script {
            Some(script) if D::SCRIPTS_GIVE_ROWS => self.run(&format!("{script};{query}")).await,
            Some(script) => {
                self.run(script).await?;
                self.run(query).await
            }
            None => self.run(query).await,
        }
    }

    /// Runs an extra whose rows are an identity, and takes note of that.
    pub async fn identify(
        &mut self,
        extra: Extra,
        sql: &str,
        is_in_transaction: bool,
    ) -> Result<Option<Identity>, D::Error> {
        let rows = self.run_extra(extra, sql, is_in_transaction).await?;
        Ok(rows.and_then(|rows| self.note_identity(&rows)))
    }

    pub fn note_identity(&self, rows: &[Row]) -> Option<Identity> {
        let Session { pool, runtime, .. } = &*self.session;
        let server = pool.dialect.server().filter(|_| !rows.is_empty())?;
        let values: Vec<_> = rows.iter().flatten().flat_map(|it| it.split(' ')).collect();
        let identity = server.read_identity(&values);
        if let Some(mark) = identity.mark {
            let mut state = self.session.state.lock();
            state.mark = Some(mark);
            let place = self.connection.as_ref().and_then(D::session_id);
            let place = place.or(state.monitor.as_ref().map(|it| &it.mark));
            if let Some(place) = place.filter(|_| server.marks_sessions()) {
                place.get_or_init(|| mark);
            }
        }
        if let Some(mark) = identity.mark.filter(|_| identity.has_binary_log) {
            pool.look_for_leftovers(mark, runtime);
        }
        Some(identity)
    }

    /// Gives a session that is in no transaction a mark, if it has none.
    pub async fn mark_session(&mut self) -> Result<(), D::Error> {
        let server = self.session.pool.dialect.server();
        let Some(server) = server.filter(|_| self.session.state.lock().running_mark().is_none())
        else {
            return Ok(());
        };
        let mark = unique_number() >> 5;
        let Some(rename) = server.name_session(mark) else {
            return self
                .identify(Extra::Mark, server.identify(), false)
                .await
                .map(drop);
        };
        let rows =
            (self.run_extra(Extra::Mark, &rename, false).await).inspect_err(|_| self.close())?;
        let undo =
            (rows.iter().flatten().flatten().next()).and_then(|it| server.unname_session(it));
        self.session.state.lock().name = undo.map(|undo| (mark, undo));
        Ok(())
    }

    /// Has SQLite refuse writes if the work is `read_only`, or if a suspended caller holds the write
    /// lock, for which a write would wait in vain. Gives whether it does.
    pub async fn guard_writes(
        &mut self,
        caller: &Caller,
        read_only: bool,
    ) -> Result<bool, D::Error> {
        let pool = &self.session.pool;
        let writer =
            (pool.server.summaries_of(&caller.suspended).into_iter()).rfind(|it| it.writes);
        let ban = writer.map(|it| error::self_deadlock(caller.scope, it.root, &pool.resource));
        if let Some(ban) = ban.clone().filter(|_| pool.driver.writers_block_readers()) {
            return Err(D::wrap(ban));
        }
        let refuses = read_only || ban.is_some();
        if std::mem::replace(&mut self.session.state.lock().query_only, refuses) != refuses {
            (self.run(query_only(refuses)).await).inspect_err(|_| self.close())?;
        }
        if let Some(monitor) = &self.session.state.lock().monitor {
            monitor.ban_writes(ban.filter(|_| !read_only));
        }
        Ok(refuses)
    }
}
