//! All that is known of a slot's connection, its users and its transaction.

use std::ops::Range;
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::thread::ThreadId;
use std::time::Instant;

use smallvec::SmallVec;
use txn_core::adapter::{Hold, Loan};
use txn_core::two_phase::BranchId;
use txn_core::{Error, Transaction};

use super::limits::Limits;
use super::request::Request;
use super::savepoints::Savepoints;
use crate::dialect::{Mark, Row, Script};
use crate::driver::{Amendment, Monitor, Sight};
use crate::support::job::DEFERRED;
use crate::support::{Job, SqlError};

/// The ticket of a guard that was taken on the slot's home, and so can reach its transaction too.
pub(crate) const OUTER_GUARD: u32 = 0;

#[derive(Default)]
pub(crate) struct State {
    pub session: Session,
    /// Those who have a turn, with their tickets. Several share one only through a second handle.
    pub users: SmallVec<[(u32, User); 1]>,
    pub(super) last_ticket: u32,
    pub(super) waiters: Vec<Waker>,
    /// The connection goes back as soon as it is free.
    pub is_done: bool,
    /// A transaction has this kept slot as its home.
    pub is_claimed: bool,

    /// Changes whenever what is running does, so that a late signal can see that it is late.
    pub epoch: u64,
    /// Whether the watchdog has seen this epoch busy, and whether it now looks at its lock waits.
    pub was_seen: bool,
    pub is_watched: bool,
    /// When it was first seen to have no user in this epoch.
    pub idle_since: Option<Instant>,
    /// Orders the slots of one transaction by their latest use.
    pub recency: u32,
    /// Nothing new may be sent until these have landed.
    pub signals_on_their_way: u32,
    pub cancel_reason: Option<Error>,
    /// What runs now, if suspended transactions wait for it.
    pub callee: Option<Box<Request>>,
    pub own_sql: Option<OwnSql>,
    /// Why writes cannot work, while a suspended caller holds SQLite's write lock.
    pub write_ban: Option<Error>,
    pub loan: Seen,

    /// The handle of the latest user, so that a doom names that scope.
    pub transaction: Option<Transaction>,
    pub phase: Phase,
    /// Every further statement is refused with this.
    pub broken: Option<Error>,
    /// SQLite has rolled back by itself, and the failed statement may yet say why.
    pub is_rolled_back: bool,
    /// The quoted id of an XA transaction, which it is only if it may have to prepare.
    pub xid: Option<String>,
    /// It is a MySQL transaction that is not XA, which many statements would commit.
    pub lacks_xa: bool,
    /// It was begun for one guard, whose holder is in no transaction.
    pub is_for_a_guard: bool,
    pub savepoints: Savepoints,
    pub limits: Limits,
    pub history: History,
    pub marker: Option<Marker>,
    /// The scope of statements whose outcome we did not see, and their first error if we saw one.
    pub suspect: Option<(Transaction, Option<SqlError>)>,
    pub witness: Witness,
}

/// What goes with the connection from slot to slot.
#[derive(Default)]
pub(crate) struct Session {
    pub monitor: Option<Arc<Monitor>>,
    pub health: Health,
    /// It is left to its present user, and then closed, because a new one may do better.
    pub is_worn_out: bool,
    pub mark: Option<Mark>,
    /// What marks its autocommitted work instead, and the SQL that takes that back.
    pub name: Option<(Mark, String)>,
    pub query_only: bool,
    /// It was lent by a driver that pipelines, whose streams can outlive the guard and block it.
    pub may_have_leftovers: bool,
}

/// From best to worst.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Health {
    #[default]
    Clean,
    /// User code may have left a transaction of its own open.
    MaybeOpen,
    /// It is closed, or will be when its user gives it back.
    Lost,
    /// Nor is any answer that it owes waited for.
    Severed,
}

/// Who has the connection.
#[derive(Clone)]
pub(crate) enum User {
    /// Our own code, which gives it back without help.
    Txn,
    Job(Arc<Job>),
    /// User code, through a guard.
    Borrower(ThreadId, Option<Loan>),
    /// A transaction in another slot, whose home this is.
    Guest,
}

/// SQL of ours that awaits its answer.
#[derive(Default)]
pub(crate) struct OwnSql {
    pub is_ending: bool,
    /// Whether the wait ends if the server shows no sign of life.
    pub may_go_unanswered: bool,
    /// When the watchdog first saw it, last asked about it, and last had a sign of life.
    pub seen: Option<[Instant; 3]>,
    pub waker: Option<Waker>,
}

/// What the latest loan has sent, as far as the driver says.
#[derive(Default)]
pub(crate) struct Seen {
    /// The connection was last taken for a loan, and not for a statement.
    pub is_latest: bool,
    pub admitted: Option<Script>,
    pub running: Option<Script>,
    pub amendment: Amendment,
    /// How many savepoints of its own the borrower has.
    pub savepoints: i32,
    /// The borrower has begun a transaction, and has not been seen to end it.
    pub has_begun: bool,
    /// Some statement may have left the session in a state that its text does not show.
    pub is_obscure: bool,
    /// Some statement would have succeeded on a connection that autocommits.
    pub has_succeeded: bool,
    /// The adapter has doomed it, with no failed statement for the guard's holder to see.
    pub is_doomed_unseen: bool,
}

#[derive(Default, PartialEq, Eq)]
pub(crate) enum Phase {
    /// Nothing has been sent, as is always so for autocommitted work.
    #[default]
    Idle,
    Open,
    Prepared(BranchId),
    Ended,
}

/// What the transaction has done so far.
#[derive(Default)]
pub(crate) struct History {
    /// It began at some moment in this range.
    pub begun: Option<Range<Instant>>,
    /// It began as a writer, and so has SQLite's write lock.
    pub may_write: bool,
    /// Some statement was not a query.
    pub has_written: bool,
    /// A query of ours would not be the one to take PostgreSQL's snapshot.
    pub has_snapshot: bool,
    pub saw_error: bool,
    /// Some SQL may have done more than its text shows, such as making a temporary table.
    pub has_run_scripts: bool,
    /// Why PostgreSQL refuses all statements, until it goes back to a savepoint.
    pub first_error: Option<SqlError>,
    /// The connection has been lent, so the driver has been told that a transaction is open.
    pub was_lent: bool,
    pub receipt: Option<u64>,
}

/// What was noted before work that may end the transaction, to compare with afterwards.
#[derive(Clone)]
pub(crate) struct Marker {
    pub scope: Transaction,
    pub has_savepoint: bool,
    /// Nothing keeps that work from committing, so it is in doubt until the server has been heard.
    pub may_commit: bool,
    pub counts: Option<Vec<Row>>,
}

/// What `BEGIN` leaves behind where such work can come with no warning.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Witness {
    #[default]
    Absent,
    Present,
    /// Such work has come.
    Needed,
}

impl State {
    pub(super) fn listen<T>(&mut self, waker: &Waker) -> Poll<T> {
        if !self.waiters.iter().any(|it| it.will_wake(waker)) {
            self.waiters.push(waker.clone());
        }
        Poll::Pending
    }

    pub fn user(&self) -> Option<&User> {
        self.users.first().map(|(_, user)| user)
    }

    pub fn jobs(&self) -> impl Iterator<Item = &Arc<Job>> {
        self.users.iter().filter_map(|(_, user)| match user {
            User::Job(job) => Some(job),
            _ => None,
        })
    }

    pub fn has_only_deferred_users(&self) -> bool {
        let deferred = self.jobs().filter(|it| it.is(DEFERRED)).count();
        deferred > 0 && deferred == self.users.len()
    }

    pub fn next_epoch(&mut self) {
        (self.epoch, self.was_seen, self.is_watched) = (self.epoch + 1, false, false);
        self.idle_since = None;
    }

    pub fn degrade(&mut self, to: Health) {
        self.session.health = self.session.health.max(to);
    }

    pub fn is_lost(&self) -> bool {
        self.session.health >= Health::Lost
    }

    pub fn sight(&self) -> Sight {
        (self.session.monitor.as_ref()).map_or(Sight::Nothing, |it| it.sight)
    }

    /// For SQLite, whose hooks stop a statement.
    pub fn set_interrupted(&self, to: bool) {
        (self.session.monitor.iter()).for_each(|it| it.set_interrupted(to));
    }

    /// What a signal finds the running statement by.
    pub fn running_mark(&self) -> Option<Mark> {
        let name = (self.session.name.as_ref()).filter(|_| self.transaction.is_none());
        self.session.mark.or(name.map(|(mark, _)| *mark))
    }

    pub fn is_sound(&self) -> bool {
        self.broken.is_none() && !self.is_rolled_back && self.phase != Phase::Ended
    }

    /// Whether there was work whose effect only the server knows.
    pub fn needs_checking(&self) -> bool {
        self.marker.is_some() || self.suspect.is_some() || self.witness == Witness::Needed
    }

    /// Whether such work may have committed.
    pub fn is_in_question(&self) -> bool {
        self.marker.as_ref().is_some_and(|it| it.may_commit) || self.witness == Witness::Needed
    }

    /// Whether the server's transaction is known to be as the scopes have left it.
    pub fn is_settled(&self) -> bool {
        !self.needs_checking() && !self.savepoints.rollback_is_queued
    }

    /// Notes that work of `scope` is about to be sent.
    pub fn note_use(&mut self, scope: &Transaction, script: Script) {
        (self.transaction, self.recency) = (Some(scope.clone()), Hold::next_recency(scope));
        self.history.has_written |= !script.is_loan && !script.is_query;
        self.history.has_snapshot |= !script.is_loan && !script.precedes_snapshot;
    }

    /// Whether only the server can say what `script` does to this transaction.
    pub fn is_unsure_of(&self, script: Script) -> bool {
        script.is_unsure || self.lacks_xa && script.is_unsure_without_xa
    }

    /// Whether `script` would end this transaction, in a way that XA would have refused.
    pub fn is_ended_by(&self, script: Script) -> bool {
        self.lacks_xa && script.ends_without_xa
    }

    pub fn is_safe_from(&self, script: Script) -> bool {
        !self.is_unsure_of(script) && !self.is_ended_by(script)
    }

    /// Has the server asked about work that may have failed. Its first error is kept as the cause.
    pub fn doubt(&mut self, scope: &Transaction, cause: Option<&SqlError>) {
        let earlier = self.suspect.take().and_then(|(_, cause)| cause);
        let earlier = earlier.filter(|it| it.code().is_some() && cause.is_some());
        self.history.saw_error = true;
        self.suspect = Some((scope.clone(), earlier.or(cause.cloned())));
    }

    /// For a sandbox, which has seen to the last loan itself.
    pub fn forget_loan(&mut self) {
        self.suspect = None;
        (self.marker.iter_mut()).for_each(|it| it.has_savepoint = false);
    }

    /// Whether the calling code's statements belong in this transaction.
    pub fn serves_caller(&self) -> bool {
        match self.transaction.as_ref().filter(|_| !self.is_for_a_guard) {
            Some(own) => own.is_current(),
            None => Transaction::current().is_none(),
        }
    }
}
