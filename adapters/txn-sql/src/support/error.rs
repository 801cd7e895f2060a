//! The errors that this crate adds.

use std::fmt::Display;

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

pub(crate) fn misuse(message: &str) -> Error {
    Error::new(ErrorKind::Misuse, message)
}

pub(crate) fn connection_lost() -> Error {
    Error::new(
        ErrorKind::Resource,
        "the connection was lost, and its transaction and session state with it",
    )
}

pub(crate) fn no_answer(database: &dyn Display) -> Error {
    let message = format!("{database} did not answer in time, so its connection was closed");
    Error::new(ErrorKind::Resource, message)
}

pub(crate) fn strict(database: &dyn Display) -> Error {
    let message = format!(
        "the handle to {database} is strict, and there is no transaction; use it from a \
         `#[transactional]` function"
    );
    Error::new(ErrorKind::NoTransaction, message)
}

pub(crate) fn rolled_back_by_sqlite() -> Error {
    Error::new(
        ErrorKind::Resource,
        "SQLite rolled the transaction back by itself after a statement failed, as it does for \
         `OR ROLLBACK`, `RAISE(ROLLBACK)`, an interrupt or a full disk",
    )
}

pub(crate) fn suspended_here() -> Error {
    misuse(
        "this connection belongs to a transaction that is suspended here; take the connection \
         again inside the scope",
    )
}

pub(crate) fn still_lent() -> Error {
    misuse(
        "the connection is still borrowed through a guard; drop the guard before other code uses \
         the database, a `nested` scope starts or the scope ends",
    )
}

pub(crate) fn left_running() -> Error {
    misuse(
        "a row stream, a `COPY` or a statement from the borrowed connection was still under way \
         after its guard was dropped; finish it first",
    )
}

pub(crate) fn ended() -> Error {
    Error::new(
        ErrorKind::Ended,
        "this connection belongs to a transaction that has ended; take the connection again",
    )
}

pub(crate) fn own_transaction_control() -> Error {
    misuse(
        "the statement would begin or end a transaction behind the scope's back; return `Ok` or \
         `Err` to commit or roll back, and use a `nested` scope for a savepoint",
    )
}

/// Dooms the scope as XA's refusal does, or a body that ignores a refused `ROLLBACK` would commit.
pub(crate) fn refuse_ending(transaction: &Transaction) -> Error {
    let error = misuse(ENDING_ADVICE);
    transaction.abort_scope(error.clone());
    error
}

pub(crate) fn breach() -> Error {
    Error::new(
        ErrorKind::InDoubt,
        "a script, a procedure or code that borrowed the connection ended the transaction itself, \
         so part of the work may be committed; remove its `COMMIT`, `ROLLBACK` or DDL, and check \
         the data",
    )
}

pub(crate) fn ended_by_script() -> Error {
    misuse(
        "a script or a procedure ended the transaction, or hid the error that did, and committed \
         nothing; return `Ok` or `Err` to commit or roll back, and use a `nested` scope for a savepoint",
    )
}

pub(crate) fn hidden_conflict() -> Error {
    conflict("the server rolled the transaction back, and a procedure or a guard hid its error")
}

pub(crate) fn kept_writes() -> Error {
    Error::new(
        ErrorKind::InDoubt,
        "the transaction wrote to a table that cannot roll back, such as a MyISAM, Aria or MEMORY \
         one, and those rows have stayed; check the data, and move the table to InnoDB or write to \
         it in a `suppress` scope",
    )
}

pub(crate) fn unjudged() -> Error {
    Error::new(
        ErrorKind::InDoubt,
        "the transaction was lost before the server could say whether a script, a procedure or a \
         guard had committed part of it; check the data",
    )
}

pub(crate) fn unjudged_loan() -> Error {
    let message = "the server could not be asked whether a guard had committed part of the work";
    Error::with_cause(ErrorKind::InDoubt, message, still_lent())
}

pub(crate) fn cannot_prepare_without_xa(database: &dyn Display) -> Error {
    let message = format!(
        "{database} is used without XA, and so cannot prepare; give the coordinator the handle \
         from `without_xa`, so that this database decides, or use `requires_new` for it"
    );
    Error::new(ErrorKind::CannotPromote, message)
}

pub(crate) fn stream_too_large(limit: usize) -> Error {
    let message = format!(
        "another statement needed the connection while a row stream was open, and the rest of the \
         stream takes more than {limit} bytes; read the rows by paging or through a cursor, finish \
         the stream first, or raise `with_stream_limit`"
    );
    Error::new(ErrorKind::Misuse, message)
}

pub(crate) fn lone_write_too_large(limit: usize) -> Error {
    let message = format!(
        "a write outside a transaction keeps its rows until it has committed, and these take more \
         than {limit} bytes, so it was cut short; check the data, and run it in a transaction"
    );
    Error::new(ErrorKind::InDoubt, message)
}

pub(crate) fn left_open_by_script() -> Error {
    misuse(
        "the script or procedure left a transaction of its own open, or autocommit off, and its \
         uncommitted work was rolled back; end it with `COMMIT`, or use `#[transactional]`",
    )
}

pub(crate) fn taken_too_early() -> Error {
    misuse(
        "this connection was taken before the transaction began, so its statements would not be \
         part of it; take the connection inside the scope",
    )
}

pub(crate) fn autocommitted() -> Error {
    let message = "a statement ran outside the transaction, and may be committed";
    Error::with_cause(ErrorKind::InDoubt, message, taken_too_early())
}

pub(crate) fn left_open() -> Error {
    misuse(
        "an earlier script, procedure or guard left a transaction of its own open on the kept \
         connection, which was closed to roll it back; end such a transaction where it begins, or \
         use `#[transactional]`",
    )
}

pub(crate) fn self_deadlock(waiter: Option<Site>, holder: Site, database: &dyn Display) -> Error {
    let waiter = waiter.map_or_else(|| "this code".to_owned(), |site| site.to_string());
    let message = format!(
        "{waiter} needs a lock on {database} that {holder} holds, and that scope is suspended \
         until this one returns; join its transaction, do this work first or in `after_commit`, \
         or keep the data in another database"
    );
    Error::new(ErrorKind::SelfDeadlock, message)
}

pub(crate) fn hooked_loan() -> Error {
    misuse(
        "a handle with an `on_begin` hook lends its connection only in a transaction; call this \
         from a `#[transactional]` function, or use the handle from before `on_begin`",
    )
}

pub(crate) fn hook_out_of_scope() -> Error {
    misuse(
        "the handle's `on_begin` hook cannot run, because the query has left the scope that it was \
         made in; await it there",
    )
}

pub(crate) fn other_hooks_in_use() -> Error {
    misuse(
        "a handle with other `on_begin` hooks is in use in this transaction, and one connection \
         cannot serve both at once; await its statements and drop its guards first",
    )
}

pub(crate) fn partly_sandboxed() -> Error {
    misuse(
        "one transaction cannot use a database both inside and outside a sandbox; use the \
         `unsandboxed` handle in a `requires_new` or `suppress` scope",
    )
}
