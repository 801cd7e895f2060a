//! The errors that this crate adds.

use std::fmt::Display;

use txn_core::testing::Sandbox;
use txn_core::{BoxError, Error, ErrorKind, Site, Transaction};

use super::sql_error::as_cause;

pub(crate) const CONFLICT_ADVICE: &str = "the transaction conflicted with another; choose a weaker \
    `isolation` than the default, which is serializable, or add `retry = N` to its root, which also \
    repeats outside effects such as emails";

pub(crate) const ENDING_ADVICE: &str = "DDL, `COMMIT` and `ROLLBACK` would end the transaction, even \
    from a stored procedure; run them outside it, or in a `suppress` scope";

pub(crate) fn conflict(cause: impl Into<BoxError>) -> Error {
    Error::with_cause(ErrorKind::Conflict, CONFLICT_ADVICE, as_cause(cause))
}

pub(crate) fn failed(what: &str, cause: impl Into<BoxError>) -> Error {
    Error::with_cause(ErrorKind::Resource, what, as_cause(cause))
}

pub(crate) fn aftermath(cause: impl Into<BoxError>) -> Error {
    let message = "the statement was not run, because an earlier one in its transaction failed";
    Error::with_cause(ErrorKind::Aborted, message, as_cause(cause))
}

/// Dooms the scope as XA's refusal does, or a body that ignores a refused `ROLLBACK` would commit.
pub(crate) fn refuse_ending(transaction: &Transaction) -> Error {
    let error = would_end();
    transaction.abort_scope(error.clone());
    error
}

pub(crate) fn hidden_conflict() -> Error {
    conflict("the server rolled the transaction back, and a procedure or a guard hid its error")
}

pub(crate) fn unjudged_loan() -> Error {
    let message = "the server could not be asked whether a guard had committed part of the work";
    Error::with_cause(ErrorKind::InDoubt, message, still_lent())
}

pub(crate) fn autocommitted() -> Error {
    let message = "a statement ran outside the transaction, and may be committed";
    Error::with_cause(ErrorKind::InDoubt, message, taken_too_early())
}

pub(crate) fn self_deadlock(waiter: Option<Site>, holder: Site, database: &dyn Display) -> Error {
    let waiter = waiter.map_or_else(|| "this code".to_owned(), |site| site.to_string());
    waits_for_caller(&waiter, holder, database)
}

pub(crate) fn two_at_once(sandbox: &Sandbox, database: &dyn Display) -> Error {
    let reason = format!("on {database}, two transactions had to run at the same time");
    sandbox.fail(&reason)
}

/// A host's steps fail with the driver's errors, and with ours.
pub(crate) fn adopt(cause: BoxError) -> Error {
    (cause.downcast().map(|it| *it)).unwrap_or_else(|it| failed("the sandbox failed", it))
}

txn_core::__errors! {
    would_end(): Misuse = "{ENDING_ADVICE}";
    no_default(): Misuse =
        "no default database handle is installed; call `set_default` at start-up, or run this code \
         inside `with_default` or `with_default_async`";
    waits_for_caller(waiter: &str, holder: Site, database: &dyn Display): SelfDeadlock =
        "{waiter} needs a lock on {database} that {holder} holds, and that scope is suspended \
         until this one returns; join its transaction, do this work first or in `after_commit`, \
         or keep the data in another database";
    no_layout(): CannotPromote = "this database has not been set up by a coordinator";
    commit_timed_out(): TimedOut = "the database did not answer the commit within the timeout";
    hidden_branch(database: &dyn Display): Resource =
        "{database} still holds a branch that it no longer lists; if this lasts, restart the \
         server, and recovery will finish the branch";
    connection_lost(): Resource =
        "the connection was lost, and its transaction and session state with it";
    no_answer(database: &dyn Display): Resource =
        "{database} did not answer in time, so its connection was closed";
    strict(database: &dyn Display): NoTransaction =
        "the handle to {database} is strict, and there is no transaction; use it from a \
         `#[transactional]` function, or use `db.lenient()` for a statement that needs none";
    rolled_back_by_sqlite(): Resource =
        "SQLite rolled the transaction back by itself after a statement failed, as it does for \
         `OR ROLLBACK`, `RAISE(ROLLBACK)`, an interrupt or a full disk";
    suspended_here(): Misuse =
        "this connection belongs to a transaction that is suspended here; take the connection \
         again inside the scope";
    still_lent(): Misuse =
        "the connection is still borrowed through a guard; drop the guard before other code uses \
         the database, a `nested` scope starts or the scope ends";
    left_running(): Misuse =
        "a row stream, a `COPY` or a statement from the borrowed connection was still under way \
         after its guard was dropped; finish it first";
    ended(): Ended =
        "this connection belongs to a transaction that has ended; take the connection again";
    own_transaction_control(): Misuse =
        "the statement would begin or end a transaction behind the scope's back; return `Ok` or \
         `Err` to commit or roll back, and use a `nested` scope for a savepoint";
    breach(): InDoubt =
        "a script, a procedure or code that borrowed the connection ended the transaction \
         itself, so part of the work may be committed; remove its `COMMIT`, `ROLLBACK` or DDL, \
         and check the data";
    ended_by_script(): Misuse =
        "a script or a procedure ended the transaction, or hid the error that did, and committed \
         nothing; return `Ok` or `Err` to commit or roll back, and use a `nested` scope for a \
         savepoint";
    kept_writes(): InDoubt =
        "the transaction wrote to a table that cannot roll back, such as a MyISAM, Aria or \
         MEMORY one, and those rows have stayed; check the data, and move the table to InnoDB or \
         write to it in a `suppress` scope";
    unjudged(): InDoubt =
        "the transaction was lost before the server could say whether a script, a procedure or a \
         guard had committed part of it; check the data";
    cannot_prepare_without_xa(database: &dyn Display): CannotPromote =
        "{database} is used without XA, and so cannot prepare; give the coordinator the handle \
         from `without_xa`, so that this database decides, or use `requires_new` for it";
    stream_too_large(limit: usize): Misuse =
        "another statement needed the connection while a row stream was open, and the rest of \
         the stream takes more than {limit} bytes; read the rows by paging or through a cursor, \
         finish the stream first, or raise `with_stream_limit`";
    lone_write_too_large(limit: usize): InDoubt =
        "a write outside a transaction keeps its rows until it has committed, and these take \
         more than {limit} bytes, so it was cut short; check the data, and run it in a \
         transaction";
    left_open_by_script(): Misuse =
        "the script or procedure left a transaction of its own open, or autocommit off, and its \
         uncommitted work was rolled back; end it with `COMMIT`, or use `#[transactional]`";
    taken_too_early(): Misuse =
        "this connection was taken before the transaction began, so its statements would not be \
         part of it; take the connection inside the scope";
    left_open(): Misuse =
        "an earlier script, procedure or guard left a transaction of its own open on the kept \
         connection, which was closed to roll it back; end such a transaction where it begins, or \
         use `#[transactional]`";
    hooked_loan(): Misuse =
        "a handle with an `on_begin` hook lends its connection only in a transaction; call this \
         from a `#[transactional]` function, or use the handle from before `on_begin`";
    hook_out_of_scope(): Misuse =
        "the handle's `on_begin` hook cannot run, because the query has left the scope that it \
         was made in; await it there";
    other_hooks_in_use(): Misuse =
        "a handle with other `on_begin` hooks is in use in this transaction, and one connection \
         cannot serve both at once; await its statements and drop its guards first";
    partly_sandboxed(): Misuse =
        "one transaction cannot use a database both inside and outside a sandbox; use the \
         `unsandboxed` handle in a `requires_new` or `suppress` scope";
    cut_short(): Resource =
        "the statement was cut short, and its connection was closed";
    exhausted(callee: Site, caller: Site, database: &dyn Display, size: usize): PoolExhausted =
        "{callee} needs a second connection to {database} while {caller} is suspended, but all \
         {size} of the pool's connections are held by suspended transactions; make the pool \
         larger than the number of concurrent callers, or give `requires_new` and `suppress` work \
         a pool of its own";
    outlived_nested(): Misuse =
        "this connection was taken in a `nested` scope that has ended; drop the guard inside the \
         scope";
}
