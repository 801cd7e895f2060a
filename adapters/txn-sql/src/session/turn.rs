//! One user's turn on a session's connection.

use std::future::poll_fn;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use txn_core::adapter::Loan;

use super::{Holder, Session};
use crate::dialect::{Identity, Signal};
use crate::owned::Owned;
use crate::runtime::{boxed, until, within};
use crate::{Caller, Driver, Monitor, Row, binary_log, error};

/// How long a connection that was left in mid-exchange stays open while its session is ended.
const FAREWELL_LIMIT: Duration = Duration::from_secs(1);

/// The right to use a session's connection.
pub(crate) struct Turn<D: Driver> {
    pub session: Arc<Session<D>>,
    pub connection: Option<D::Connection>,
    /// Set while an exchange with the database is unfinished.
    pub in_flight: bool,
}

impl<D: Driver> Turn<D> {
    /// Takes a connection from the pool if the session has none.
    pub async fn connect(&mut self, caller: &Caller) -> Result<(), D::Error> {
        if self.session.state.lock().lost {
            return Err(D::wrap(error::connection_lost()));
        }
        if self.connection.is_none() {
            let connection = self.session.pool.acquire(caller).await?;
            let (monitor, mut state) = (D::monitor(&connection), self.session.state.lock());
            let known = D::session_id(&connection).or(monitor.as_ref().map(|it| &it.mark));
            state.mark = known.and_then(|id| id.get().copied());
            state.monitor = monitor;
            self.connection = Some(connection);
        }
        Ok(())
    }

    /// Runs our own SQL. A connection that breaks is closed.
    pub async fn run(&mut self, sql: &str) -> Result<Vec<Row>, D::Error> {
        let server = self.session.pool.dialect.server();
        let may_go_unanswered = server.is_some_and(|it| it.drops_cancelled_scripts());
        let _watch =
            (may_go_unanswered && sql.contains(';')).then(|| self.session.watch_for_silence());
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

    /// [`run`](Self::run) for SQL that ends a transaction or follows its end. On any driver, the
    /// wait for a server that has gone silent is limited, and can be given up.
    pub async fn run_ending(&mut self, sql: &str) -> Result<Vec<Row>, D::Error> {
        if !self.session.pool.dialect.is_server() || self.connection.is_none() {
            return self.run(sql).await;
        }
        let session = Arc::clone(&self.session);
        let _watch = session.watch_for_silence();
        let severed = poll_fn(|cx| session.poll_severed(cx));
        self.in_flight = true;
        let answer = match &mut self.connection {
            Some(connection) if !D::BLOCKING => {
                until(severed, session.pool.driver.run(connection, sql)).await
            }
            _ => {
                let owned = self.take_connection();
                let answer = boxed(|| until(severed, owned.run(sql))).await;
                answer.map(|(mut owned, result)| {
                    self.connection = owned.connection.take();
                    result
                })
            }
        };
        self.conclude(answer)
    }

    fn conclude<T>(&mut self, answer: Option<Result<T, D::Error>>) -> Result<T, D::Error> {
        self.in_flight = answer.is_none();
        let result = answer.unwrap_or_else(|| Err(D::wrap(error::no_answer())));
        if self.in_flight || (result.as_ref()).is_err_and(|error| self.session.pool.broke(error)) {
            self.close();
        }
        result
    }

    fn take_connection(&mut self) -> Owned<D> {
        let Session { pool, runtime, .. } = &*self.session;
        Owned::new(&pool.driver, runtime.clone(), self.connection.take())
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

    /// Runs SQL whose rows, if any, are an identity, and takes note of that.
    pub async fn run_for_identity(&mut self, sql: &str) -> Result<Identity, D::Error> {
        let rows = self.run(sql).await?;
        let Some(server) = self
            .session
            .pool
            .dialect
            .server()
            .filter(|_| !rows.is_empty())
        else {
            return Ok(Identity::default());
        };
        let values: Vec<_> = rows.iter().flatten().flat_map(|it| it.split(' ')).collect();
        let identity = server.read_identity(&values);
        if let Some(mark) = identity.mark {
            let mut state = self.session.state.lock();
            if state.unname.is_none() {
                state.mark = Some(mark);
            }
            let place = self.connection.as_ref().and_then(D::session_id);
            let place = place.or(state.monitor.as_ref().map(|it| &it.mark));
            if let Some(place) = place.filter(|_| server.marks_sessions()) {
                place.get_or_init(|| mark);
            }
        }
        if let Some((server, is_on)) = identity.binary_log {
            binary_log::note(&self.session.pool, &self.session.runtime, is_on, server);
        }
        Ok(identity)
    }

    /// Gives a session that is in no transaction a mark, if it has none.
    pub async fn mark_session(&mut self) -> Result<(), D::Error> {
        let server = self.session.pool.dialect.server();
        let Some(server) = server.filter(|_| self.session.state.lock().mark.is_none()) else {
            return Ok(());
        };
        let mark = crate::unique_number() >> 5;
        let Some(rename) = server.name_session(mark) else {
            return self.run_for_identity(server.identify()).await.map(drop);
        };
        let rows = self.run(&rename).await.inspect_err(|_| self.close())?;
        let mut state = self.session.state.lock();
        state.unname = (rows.iter().flatten().next()).and_then(|it| server.unname_session(it));
        state.mark = Some(mark);
        Ok(())
    }

    /// Has SQLite refuse writes, or allow them again.
    pub async fn set_query_only(&mut self, on: bool) -> Result<(), D::Error> {
        if std::mem::replace(&mut self.session.state.lock().query_only, on) != on {
            let result = self.run(query_only(on)).await;
            return result.map(drop).inspect_err(|_| self.close());
        }
        Ok(())
    }

    /// Closes the connection, which rolls back whatever is open on it. One that user code can still
    /// reach is closed when it comes back.
    pub fn close(&mut self) {
        let mut state = self.session.state.lock();
        state.lost = true;
        if matches!(state.holder, Some(Holder::Lent { .. })) {
            return;
        }
        let (second_handle, mark) = (state.connection.take(), state.mark.take());
        drop(state);
        self.session.discard(second_handle);
        let (connection, pool) = (self.take_connection(), Arc::clone(&self.session.pool));
        let was_in_flight = std::mem::take(&mut self.in_flight);
        // The server may be busy, or the network silent, so that it would keep the locks.
        if let Some((server, mark)) = pool.dialect.server().zip(mark).filter(|_| was_in_flight) {
            self.session.runtime.spawn(async move {
                let terminate = async {
                    while !pool.finds(mark).await {
                        txn_core::adapter::sleep(FAREWELL_LIMIT / 8).await;
                    }
                    pool.ask(&server.signal(mark, Signal::Terminate)).await
                };
                within(FAREWELL_LIMIT, terminate).await;
                // Until now, no proxy could pass the session on.
                drop(connection);
            });
        }
    }

    /// Marks the connection as being in the hands of user code on this thread.
    pub fn lend(&self, loan: Option<Loan>) {
        let mut state = self.session.state.lock();
        let guards = match state.holder {
            Some(Holder::Lent { guards, .. }) => guards,
            _ => 1,
        };
        let thread = thread::current().id();
        state.holder = Some(Holder::Lent {
            loan,
            thread,
            guards,
        });
        state.connection = self.connection.as_ref().and_then(D::share);
        drop(state);
        self.session.changed.notify(usize::MAX);
    }

    /// Whether the connection's monitor hears of every statement.
    pub fn is_supervised(&self) -> bool {
        let monitor = self.connection.as_ref().and_then(D::monitor);
        monitor.is_some_and(|monitor| monitor.sees_statements())
    }

    /// Whether a guard holds the connection besides this turn.
    pub fn is_shared(&self) -> bool {
        matches!(
            self.session.state.lock().holder,
            Some(Holder::Lent { guards: 2.., .. })
        )
    }
}

impl<D: Driver> Drop for Turn<D> {
    fn drop(&mut self) {
        if self.in_flight {
            self.close();
        }
        let mut state = self.session.state.lock();
        if let Some(Holder::Lent {
            guards: guards @ 2..,
            ..
        }) = &mut state.holder
        {
            *guards -= 1;
            return;
        }
        let connection = self.connection.take();
        let (kept, lost) = if state.lost {
            (None, connection)
        } else {
            (connection, None)
        };
        let replaced = (
            std::mem::replace(&mut state.connection, kept),
            state.holder.take(),
        );
        state.epoch += 1;
        drop(state);
        drop(replaced);
        self.session.discard(lost);
        self.session.changed.notify(usize::MAX);
    }
}

pub(super) fn query_only(on: bool) -> &'static str {
    match on {
        true => "PRAGMA query_only = ON",
        false => "PRAGMA query_only = OFF",
    }
}
