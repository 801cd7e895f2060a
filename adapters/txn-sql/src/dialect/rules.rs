//! What each database must say about itself.

use std::time::Duration;

use txn_core::Isolation;
use txn_core::two_phase::{BranchId, Decision};

use super::decisions::{Layout, marker_id};
use super::kind::Row;
use crate::support::SqlError;

/// What an error does to the open transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Effect {
    /// Only the statement failed.
    None,
    /// Possibly that of [`Scope`](Self::Scope): the driver may have hidden a server error.
    Unknown,
    /// Nothing can commit until the innermost savepoint is rolled back to.
    Scope,
    /// As [`Scope`](Self::Scope): the statement would have ended the transaction.
    RefusedEnding,
    /// As [`Scope`](Self::Scope), and another attempt may succeed.
    LockTimeout,
    /// The transaction is lost, and another attempt may succeed.
    Conflict,
    /// The transaction is lost.
    Transaction,
    /// The connection is lost.
    Connection,
}

/// Something that an error can show.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fact {
    /// The commit that failed with it did not happen. Any other failed commit is in doubt.
    NotCommitted,
    /// The statement was cancelled.
    Cancelled,
    /// A rollback failed only because there was nothing left to roll back.
    NothingToRollBack,
    /// A savepoint, or the transaction around it, is gone.
    MissingSavepoint,
    /// It only repeats that an earlier statement failed.
    Aftermath,
    RefusedWrite,
    NotSerializable,
    /// The statement cannot run in a transaction.
    NeedsNoTransaction,
    /// A transaction is open.
    InTransaction,
    /// The server or the driver cannot do this part of XA.
    Unsupported,
    Duplicate,
    /// No prepared branch has that id.
    NoSuchBranch,
    /// Another session is finishing the prepared branch.
    BusyBranch,
    /// The prepared branch wrote nothing, so there was nothing to finish.
    EmptyBranch,
    /// The prepared branch belongs to another role.
    ForeignBranch,
    /// It comes of the moment, as a cancel does, and says nothing of what the server can do.
    Passing,
    /// The session cannot write, as on a primary that has been demoted.
    ReadOnly,
    /// The session remembers something that no longer holds, such as a prepared statement.
    Outdated,
    /// A pooler has given up waiting for a session.
    PoolerIsFull,
    /// The server is up, and refuses the login or lacks the database.
    WrongLogin,
    /// The answer of [`ServerRules::check_undone`], or of a rollback, that some writes stay.
    KeptWrites,
    /// A step for the [`Role::Usual`] has found another, and has done nothing.
    OtherRole,
}

/// What is known of the role that a transaction's body has left its session in.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    /// It is most likely the pool's own, which costs the server least.
    Usual,
    /// A step that counted on that has just failed.
    Other,
    Any,
}

/// What txn sends beyond what a hand-written transaction would. A server may refuse any of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Extra {
    HangUpCheck,
    Witness,
    Mark,
    TimeLimit,
    LockLimit,
    UsualRole,
    UndoCheck,
}

impl Extra {
    pub const COUNT: usize = Extra::UndoCheck as usize + 1;
}

/// How a branch begins.
#[derive(Clone, Copy, Default)]
pub(crate) struct Begin<'a> {
    pub isolation: Option<Isolation>,
    pub read_only: bool,
    /// The quoted XA id, if it is an XA transaction.
    pub xid: Option<&'a str>,
    /// Whether we may close the connection in mid-statement, which a blocking driver cannot.
    pub may_hang_up: bool,
    /// Whether to leave something behind that lasts only as long as the transaction.
    pub leaves_witness: bool,
    /// Whether to select an [`Identity`] as well.
    pub identifies: bool,
    /// Whether the first statement would take PostgreSQL's snapshot anyway.
    pub snapshot_follows: bool,
    /// Whether to select PostgreSQL's id for the transaction, which makes it count as a writer.
    pub asks_receipt: bool,
}

/// A number that the server works out for our session or transaction, and that no other has: not
/// on another server, not after a restart, and not when a pooler has passed the session on.
pub(crate) type Mark = u64;

/// What a server says of itself and of us.
#[derive(Default)]
pub(crate) struct Identity {
    pub mark: Option<Mark>,
    /// The application's own limit on a statement's time, if the dialect needs it. Zero is none.
    pub time_limit: Option<Duration>,
    pub receipt: Option<u64>,
    /// It is a MariaDB with a binary log.
    pub has_binary_log: bool,
}

/// What a signal does to the marked session.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Signal {
    Cancel,
    Terminate,
}

/// A query that has a row if a database is unfit for two-phase commit, and what to say then.
pub(crate) struct Requirement {
    pub unmet: &'static str,
    pub message: &'static str,
    pub is_only_a_warning: bool,
}

/// What a test sandbox needs of a server.
pub(crate) struct SandboxRules {
    /// A setting to make first, if the login may.
    pub wish: Option<&'static str>,
    /// Begins the test's one transaction, given whether it may use XA.
    pub begin: fn(bool) -> String,
    pub requirement: Option<Requirement>,
    /// A query whose rows have a name, a count of scans if it `sees_tables`, and one of written rows.
    /// A name that starts with `Com_` has a count of writing statements instead.
    pub activity: &'static str,
    pub sees_tables: bool,
    /// A query that has a row if an `INSERT` can read more than its text says.
    pub inserts_read: Option<&'static str>,
    /// A query that has a row if the schema has constraints that are checked at the commit, and SQL
    /// that runs those checks and leaves them deferred.
    pub deferred: Option<(&'static str, &'static str)>,
    /// Makes the rest of a savepoint read-only.
    pub read_only: Option<&'static str>,
    pub keeps_snapshot: fn(Isolation) -> bool,
    /// Whether plain reads take shared locks.
    pub reads_lock: fn(Isolation) -> bool,
}

/// What every database says without being asked about anything.
pub(crate) struct Quirks {
    /// Whether any failed statement leaves the transaction refusing all others.
    pub errors_abort: bool,
    /// Whether a branch has to begin as an XA transaction if it is to be prepared.
    pub has_xa: bool,
    pub replicas_are_serializable: bool,
    /// Whether a rollback fails once the transaction has committed, so that its success is proof.
    pub rollback_is_proof: bool,
    /// Ends any transaction that a borrower left open.
    pub reset: &'static str,
    /// Statements to send one by one, and the last one's rows if they ran in a transaction. They
    /// may also tell by failing.
    pub transaction_probe: (&'static [&'static str], Option<&'static [&'static str]>),
    /// SQL that succeeds, with these values, only while [`Begin::leaves_witness`] holds.
    pub witness: Option<(&'static str, &'static [&'static str])>,
    pub requirement: Requirement,
    /// A query for one row, and how that becomes the layout.
    pub layout: (&'static str, fn(&[String]) -> Layout),
    /// Begins a transaction of recovery's own, which is durable and waits only briefly for locks.
    pub begin_recovery: &'static str,
    /// The type that a number is cast to, to be read as text.
    pub text_type: &'static str,
}

/// What one with a server says besides.
pub(crate) struct ServerQuirks {
    /// Whether a mark lasts as long as the connection, rather than one transaction.
    pub marks_sessions: bool,
    /// A query for an [`Identity`]. On PostgreSQL it takes the snapshot.
    pub identify: &'static str,
    /// For a driver whose scripts give no rows: a query for the identity that `begin` selected.
    pub recall_identity: &'static str,
    /// Whether a cancel between two statements of a script leaves it unanswered for ever.
    pub drops_cancelled_scripts: bool,
    /// Queries to be tried in turn. Each row has a waiter's mark, a blocker's mark, `sure` unless
    /// that is one of several candidates, and any ages in microseconds of blocker and waiter.
    pub lock_waits: &'static [&'static str],
    /// A query for [`Identity::time_limit`] alone, if that is needed. It takes no snapshot.
    pub own_time_limit: Option<&'static str>,
    /// Whether settings are undone by a rollback, and end with the transaction.
    pub has_local_settings: bool,
    /// Whether others can see a commit that a synchronous standby does not have yet.
    pub shows_unreplicated_commits: bool,
    pub sandbox: SandboxRules,
    /// A query that has a row on a replica.
    pub is_replica: &'static str,
    /// A query for the prepared branches, whose rows go to [`ServerRules::read_prepared`].
    pub prepared: &'static str,
    /// For a driver that cannot send [`prepared`](Self::prepared): the call of a procedure that does,
    /// and the statement that makes it.
    pub prepared_by_procedure: Option<(&'static str, &'static str)>,
}

/// What every database has.
pub(crate) trait Rules: Sync {
    /// The effect of the database's error `code`.
    fn effect(&self, code: &str, error: &SqlError) -> Effect;

    fn says(&self, error: &SqlError, fact: Fact) -> bool;

    /// One round trip.
    fn begin(&self, begin: Begin<'_>) -> String;

    fn commit(&self, may_have_failed: bool) -> &'static str;

    /// Ways to roll back, to be tried in turn.
    fn rollbacks(&self, _xid: Option<&str>) -> Vec<String> {
        vec!["ROLLBACK".to_owned()]
    }

    /// A query for counts that change if hidden statements try to end the transaction.
    fn ending_counts(&self, _has_xa: bool) -> Option<&'static str> {
        None
    }

    /// Any text as a literal, whatever the session takes a backslash for.
    fn literal(&self, text: &str) -> String;

    /// Inserts the decision into the holder's open transaction, whatever its body did to the session.
    fn record(&self, layout: &Layout, decision: &Decision, _: Role) -> String {
        layout.insert_decision(decision)
    }

    fn delete_decisions(&self, layout: &Layout, ids: &[String]) -> String {
        layout.delete(ids)
    }

    /// Deletes a row that this transaction has just inserted, or fails.
    fn take_back(&self, layout: &Layout, id: String) -> String {
        layout.delete(&[id])
    }

    /// A write that leaves nothing behind but a lock, until its transaction ends.
    fn touch_marker(&self, layout: &Layout, receipt: u64) -> String {
        let delete = self.take_back(layout, marker_id(receipt));
        format!("{};{delete}", layout.insert_markers(&[receipt]))
    }
}

/// What a database with a server has besides.
pub(crate) trait ServerRules: Rules {
    fn has(&self) -> &'static ServerQuirks;

    /// For each extra that [`begin`](Rules::begin) may go with, SQL that tries it out and changes
    /// nothing. It runs outside any transaction.
    fn trials(&self) -> Vec<(Extra, String)>;

    /// SQL to follow `ROLLBACK TO`, which fails if some table could not take part in that.
    fn check_undone(&self, _may_have_made_tables: bool) -> Option<String> {
        None
    }

    /// A query that has a row if the session runs nothing, where a cancel would then do harm.
    fn is_idle(&self, _: Mark) -> Option<String> {
        None
    }

    fn read_identity(&self, values: &[&str]) -> Identity;

    /// If transactions are marked: a query that marks the session instead, for autocommitted work.
    /// Its first value is the statement that undoes that.
    fn name_session(&self, _mark: Mark) -> Option<String> {
        None
    }

    /// A query that has a row if this server has the mark.
    fn find(&self, mark: Mark) -> String;

    /// Does nothing on a server that lacks the mark.
    fn signal(&self, mark: Mark, signal: Signal) -> String;

    /// A query that has a row if the server seems to be at work on SQL of ours that was sent so
    /// long ago.
    fn sign_of_life(&self, mark: Option<Mark>, waited: Duration) -> Option<String>;

    /// A query that has a row if the session waits for a lock whose holder the server does not name.
    fn anonymous_wait(&self, _mark: Mark) -> Option<String> {
        None
    }

    /// Limits lock waits until the end of the transaction, or else until the second statement. A
    /// stricter limit stays. On PostgreSQL it takes the snapshot.
    fn limit_lock_waits(&self, limit: Duration) -> (String, Option<String>);

    /// Unless the dialect has [`ServerQuirks::own_time_limit`], a stricter limit stays, and `None`
    /// leaves only that. `is_first` holds for the transaction's first change to the limit.
    fn limit_time(&self, limit: Option<Duration>, is_first: bool) -> String;

    /// A script that fails as [`Fact::Unsupported`] if this server cannot prepare at all.
    fn trial_branch(&self) -> Option<String> {
        None
    }

    /// A query for the branch's receipt, or for `none` if it wrote nothing, if the server can tell.
    fn receipt(&self, _has_written: bool) -> Option<&'static str> {
        None
    }

    fn prepare(&self, layout: &Layout, branch: &BranchId, receipt: u64, role: Role) -> String;

    /// What puts the session back after [`prepare`](Self::prepare).
    fn after_prepare(&self, _: &BranchId) -> Option<String> {
        None
    }

    fn resolve(&self, layout: &Layout, branch: &BranchId, commit: bool) -> String;

    /// If only its owner may finish a branch: a query for the statement that becomes that role.
    fn become_owner(&self, _branch: &BranchId) -> Option<String> {
        None
    }

    fn read_prepared(&self, layout: &Layout, row: Row) -> Option<String>;

    /// If only its own session can finish a branch while that lasts: an expression for its id.
    fn owner_of(&self, _branch: &BranchId) -> Option<String> {
        None
    }

    /// If the server remembers how transactions ended: a query with one word for each receipt.
    fn fates(&self, _receipts: &[u64]) -> Option<String> {
        None
    }
}

/// The modes of `BEGIN` or `SET TRANSACTION`, on a server that gives `snapshot` as that level.
pub(super) fn modes(begin: Begin<'_>, snapshot: &'static str) -> [&'static str; 3] {
    let level = match begin.isolation.unwrap_or(Isolation::Unspecified) {
        Isolation::Unspecified if begin.read_only => return ["", "", " READ ONLY"],
        Isolation::Unspecified => return [""; 3],
        Isolation::ReadUncommitted => "READ UNCOMMITTED",
        Isolation::ReadCommitted => "READ COMMITTED",
        Isolation::RepeatableRead => "REPEATABLE READ",
        Isolation::Snapshot => snapshot,
        _ => "SERIALIZABLE",
    };
    let access = if begin.read_only { ", READ ONLY" } else { "" };
    [" ISOLATION LEVEL ", level, access]
}
