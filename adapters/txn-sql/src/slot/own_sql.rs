//! Running txn's own SQL in a turn.

use std::future::poll_fn;
use std::mem::take;
use std::task::Poll;

use super::request::Request;
use super::state::{Health, OwnSql};
use super::turn::PATIENCE;
use super::{Lease, Slot, watchlist};
use crate::dialect::{Fact, Row, query_only};
use crate::driver::{Driver, Outcome, Status};
use crate::pool::Detached;
use crate::support::{boxed, error, until, within};

type Rows<D> = Result<Vec<Row>, <D as Driver>::Error>;

impl<D: Driver> Slot<D> {
    /// Waits for the answer to `sql`, unless the watchdog gives up first.
    async fn await_answer(
        &self,
        sql: &str,
        is_ending: bool,
        answer: impl Future<Output = Rows<D>>,
    ) -> Result<Rows<D>, txn_core::Error> {
        let may_go_unanswered = (self.dialect().server())
            .is_some_and(|it| is_ending || it.has().drops_cancelled_scripts && sql.contains(';'));
        let has_leftovers = {
            let mut state = self.lock();
            state.own_sql = Some(OwnSql {
                is_ending,
                may_go_unanswered,
                ..OwnSql::default()
            });
            !is_ending && take(&mut state.session.may_have_leftovers)
        };
        let severed = poll_fn(|cx| match &mut *self.lock() {
            state if state.session.health == Health::Severed => Poll::Ready(()),
            state => {
                (state.own_sql.iter_mut()).for_each(|it| it.waker = Some(cx.waker().clone()));
                Poll::Pending
            }
        });
        let stop = async {
            match has_leftovers {
                true => drop(within(PATIENCE, severed).await),
                false => severed.await,
            }
        };
        let answer = until(stop, answer).await;
        self.lock().own_sql = None;
        answer.ok_or_else(|| match has_leftovers {
            true => error::left_running(),
            false => error::no_answer(&self.pool().resource),
        })
    }
}

impl<D: Driver> Lease<D> {
    /// A connection that breaks is closed.
    pub(crate) fn run<'a>(&'a mut self, sql: &'a str) -> impl Future<Output = Rows<D>> {
        self.send(sql, false)
    }

    /// [`run`](Self::run) for SQL that ends a transaction or follows its end. The wait for a server
    /// that has gone silent is limited. A blocking driver needs a thread for that, and gets one if
    /// the transaction has a timeout.
    pub(crate) fn run_ending<'a>(&'a mut self, sql: &'a str) -> impl Future<Output = Rows<D>> {
        self.send(sql, true)
    }

    async fn send(&mut self, sql: &str, is_ending: bool) -> Rows<D> {
        let slot = &*self.slot;
        let has_timeout = || (slot.first.transaction.iter()).any(|it| it.deadline().is_some());
        if D::BLOCKING && is_ending && slot.dialect().is_server() && has_timeout() {
            return boxed(|| self.send_on_a_thread(sql)).await;
        }
        let Some(connection) = &mut self.connection else {
            return Err(D::wrap(error::connection_lost()));
        };
        self.in_flight = true;
        let answer = (slot.await_answer(sql, is_ending, D::run(connection, sql))).await;
        self.conclude(answer)
    }

    async fn send_on_a_thread(&mut self, sql: &str) -> Rows<D> {
        let mut detached = Detached::<D>::new(self.connection.take(), &self.slot.runtime);
        self.in_flight = true;
        let sent = detached.run_on_a_thread(sql);
        let answer = self.slot.await_answer(sql, true, sent).await;
        self.connection = detached.connection.take();
        self.conclude(answer)
    }

    /// [`run_ending`](Self::run_ending) for SQL that has been sent on another handle to the connection.
    pub(crate) async fn await_ending(&mut self, answer: impl Future<Output = Rows<D>>) -> Rows<D> {
        self.in_flight = true;
        let answer = self.slot.await_answer("", true, answer).await;
        self.conclude(answer)
    }

    fn conclude(&mut self, answer: Result<Rows<D>, txn_core::Error>) -> Rows<D> {
        self.in_flight = answer.is_err();
        let result = answer.unwrap_or_else(|given_up| Err(D::wrap(given_up)));
        if let Err(error) = &result {
            self.slot.note_wear(&D::describe(error), false);
            if self.in_flight || self.slot.pool().broke(error) {
                self.close();
            }
        }
        result
    }

    /// Runs `script` and then `query`, in one round trip if the driver can, and gives the rows.
    pub(crate) async fn run_then_ask(&mut self, script: Option<&str>, query: &str) -> Rows<D> {
        match script {
            Some(script) if D::SCRIPTS_GIVE_ROWS => self.run(&format!("{script};{query}")).await,
            Some(script) => {
                self.run(script).await?;
                self.run(query).await
            }
            None => self.run(query).await,
        }
    }

    /// Has SQLite refuse writes if the work is `read_only`, or if a suspended caller holds the write
    /// lock, for which a write would wait in vain. Gives whether it does.
    pub(crate) async fn guard_writes(&mut self, request: &Request) -> Outcome<D, bool> {
        let (pool, read_only) = (self.slot.pool(), self.slot.is_read_only());
        let callers = watchlist::summaries_of(pool.server, &request.suspended);
        let writer = callers.iter().rfind(|it| it.writes);
        let ban = writer.map(|it| error::self_deadlock(request.scope, it.root, &pool.resource));
        if let Some(ban) = ban.clone().filter(|_| pool.about.writers_block_readers) {
            return Err(D::wrap(ban));
        }
        let refuses = read_only || ban.is_some();
        let refused = {
            let mut state = self.slot.lock();
            state.write_ban = ban.filter(|_| !read_only);
            std::mem::replace(&mut state.session.query_only, refuses)
        };
        if refused != refuses {
            (boxed(|| self.run(query_only(refuses))).await).inspect_err(|_| self.close())?;
        }
        Ok(refuses)
    }

    /// Closes the connection and fails if it is in a transaction that is not ours. The statements of
    /// that one, and later ones on a kept connection, would report success and be rolled back.
    pub(crate) async fn check_nothing_left_open(&mut self) -> Outcome<D> {
        // A guard that is still held may yet end what it began.
        let may_be_open = self.slot.lock().session.health == Health::MaybeOpen;
        if !may_be_open || self.is_shared() {
            return Ok(());
        }
        // An error may be one that user code left unread, and then every answer would come late.
        if (boxed(|| self.is_in_transaction()).await).inspect_err(|_| self.close())? {
            self.close();
            return Err(D::wrap(error::left_open()));
        }
        Ok(())
    }

    pub(crate) async fn is_in_transaction(&mut self) -> Outcome<D, bool> {
        let is_open = match self.connection.as_ref().map(D::status) {
            Some(Status::Idle) => false,
            Some(Status::InTransaction) => true,
            _ => self.probe_for_transaction().await?,
        };
        let session = &mut self.slot.lock().session;
        if !is_open && session.health == Health::MaybeOpen {
            session.health = Health::Clean;
        }
        Ok(is_open)
    }

    async fn probe_for_transaction(&mut self) -> Outcome<D, bool> {
        let (probes, values_if_open) = self.slot.dialect().quirks().transaction_probe;
        let mut rows = Vec::new();
        for sql in probes {
            rows = match self.run(sql).await {
                Err(error) if self.slot.says(&error, Fact::InTransaction) => return Ok(true),
                Err(error) if self.slot.says(&error, Fact::MissingSavepoint) => return Ok(false),
                answer => answer?,
            };
        }
        Ok(values_if_open.is_some_and(|values| rows.concat() == values))
    }
}
