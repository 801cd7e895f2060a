//! The errors that this crate gives, each with its cause and remedy.

use std::fmt::Display;
use std::time::Duration;

use super::{Isolation, Mode, Site};

/// Makes a function of each name, which gives an error of that kind and message.
#[doc(hidden)]
#[macro_export]
macro_rules! __errors {
    ($($name:ident($($argument:ident: $type:ty),*): $kind:ident = $message:literal;)*) => {$(
        #[cold]
        pub(crate) fn $name($($argument: $type),*) -> $crate::Error {
            $crate::Error::new($crate::ErrorKind::$kind, format!($message))
        }
    )*};
}

__errors! {
    no_vote(site: Site): NoVote =
        "{site} is `manual` and returned `Ok` without a vote, so its work was rolled back; call \
         `txn_core::set_complete()` before returning";
    nothing_to_time(site: Site): Misuse =
        "{site} has a `timeout` but would run with no transaction, where nothing could enforce it; \
         use the mode `required`, or remove the timeout";
    mandatory(site: Site): NoTransaction =
        "{site} is `mandatory` but was called with no transaction; call it from a \
         `#[transactional]` function";
    never(site: Site, root: Site): TransactionExists =
        "{site} is `never` but was called in the transaction of {root}; call it outside, or from a \
         `suppress` scope";
    too_weak(site: Site, wanted: Isolation, root: Site, level: Isolation): IsolationMismatch =
        "{site} needs `isolation = {wanted}` but would join the `{level}` transaction of {root}; \
         raise the level there, or use `requires_new`";
    async_under_sync(site: Site, outer: Site): Misuse =
        "{site} is async and cannot join {outer}, which is sync and may belong to another task on \
         this thread; never hold a `TransactionScope` across an await, and use an `async fn` or \
         `Scope::run_async` there";
    sync_root(what: &str, root: Site): Misuse =
        "{what} cannot join the transaction of {root}, which is sync and cannot await a commit; \
         begin the transaction in an `async fn` or with `Scope::run_async`";
    moved(site: Site): Misuse =
        "{site} was started in one transaction and then polled outside it; await it where it \
         started, or hand it over with `Transaction::dependent`";
    awaited_outside(): Misuse =
        "this call was made in a transaction and awaited outside it; await it where it is made, or \
         give the task a dependent handle";
    once_without_transaction(): Misuse =
        "`once` has no transaction to store its key in; use a mode that always has one, such as `required`";
    once_without_writes(): Misuse =
        "`once` cannot store its key in a `read_only` transaction; remove one";
    once_would_block(): Misuse =
        "the keys of a sync `once` call are in an async database; make the call async";
    no_transaction(): NoTransaction =
        "this needs a transaction; call it from a `#[transactional]` function";
    nothing_to_abort(caller: &dyn Display): NoTransaction =
        "`set_abort` at {caller} rolled nothing back, because there is no transaction; call it from \
         a `#[transactional]` function";
    out_of_order(site: Site): Misuse =
        "{site} and the scopes inside it were ended out of order, so their work was rolled back; \
         complete or drop each `TransactionScope` before the one around it";
    would_bury(site: Site, other: Site): Misuse =
        "{site} cannot open a `TransactionScope` while another task on this thread holds that of \
         {other} across an await, or has leaked it; use `Scope::run` or `Scope::run_async` there";
    begins_nothing(site: Site, mode: Mode): Misuse =
        "{site} is `{mode}`, which would not begin a transaction or a savepoint here, and an \
         `OpenTransaction` is always one of those; use `requires_new` or `nested`";
    needs_commit_async(): Misuse =
        "a transaction from `open_async` needs `commit_async`; it was rolled back";
    ended(root: Site): Ended =
        "the transaction begun by {root} has ended or is committing; finish the work before that \
         scope returns, or give it a `Dependency::BlockCommit` handle";
    timed_out(site: Site, limit: Duration): TimedOut =
        "{site} ran past its timeout of {limit:?} and was rolled back; do less in one transaction, \
         or raise `timeout`, which also overrides `set_default_timeout`";
    beside_nested(): Misuse =
        "this work runs beside an open `nested` scope of the same transaction, whose rollback \
         would undo it; run the two one after the other";
    nested_ended(): Ended =
        "the `nested` scope that this work belongs to has ended; finish the work before that scope \
         returns";
    too_many_nested(): Unsupported =
        "a transaction can open about four billion `nested` scopes; split the work";

    another_type(): Misuse =
        "this resource is already enlisted with a participant of another type; use one type for \
         each `Resource`";
    no_savepoints(participant: &str): Unsupported =
        "`{participant}` cannot change both outside and inside a `nested` scope; implement its \
         three savepoint methods, or use `required`";
    lacks(participant: &str, method: &str): Unsupported =
        "`{participant}` lacks `{method}`, which its resource's `Registration` promises; implement it";
    never_settles(): Misuse =
        "rolled back because participants kept changing in `before_commit`; each `enlist_once` \
         call counts as a change, so make one there only if work is left";

    memory_conflict(): Conflict =
        "another transaction changed, or is committing, a `TxCell` or `TxMap` entry that this one \
         uses; no `isolation` level avoids this, as they are always serializable, so add \
         `retry = N` to the root, which also repeats outside effects such as sending an email";
    read_only_memory(root: Site): Misuse =
        "a `TxCell` or `TxMap` cannot change in the `read_only` transaction of {root}; remove that \
         option there";
    already_updating(): Misuse =
        "this value is being changed by an `update` closure; use that closure's argument";
    commit_in_update(): Misuse =
        "a transaction cannot commit inside one of its own `update` closures";
    emptied(): Resource = "the cell has lost its value";

    bad_name(what: &str, name: &str, limit: usize): Misuse =
        "the {what} name {name:?} does not fit a branch id; use 1 to {limit} ASCII letters, digits, \
         `_` and `-`";
    registered_twice(first: &dyn Display, second: &dyn Display): Misuse =
        "{first} and {second} have the same name or are the same resource; register each resource \
         once, under a name of its own";
    already_named(resource: &dyn Display, name: &str, coordinator: &str): Misuse =
        "{resource} is already `{name}` of the running coordinator `{coordinator}`; name all \
         resources in one coordinator, or drop that one first";
    no_store(name: &str): Misuse =
        "`{name}` can neither prepare nor hold decisions; give its `Registration` a store";
    nowhere_to_decide(coordinator: &str): Misuse =
        "coordinator `{coordinator}` has no database to hold its decisions; register one with \
         `resource` (an SQLite file will do)";
    no_holder(): CannotPromote =
        "no registered database can hold the decision of this transaction; register one with the \
         coordinator (an SQLite file will do)";
    not_set_up(resource: &dyn Display): Resource =
        "{resource} cannot share a transaction yet, because it has been out of reach since its \
         coordinator started; try again when it is back";
    holder_came_first(new: &dyn Display, other: &dyn Display): CannotPromote =
        "{new} cannot prepare, and so must hold the transaction's decision, but that was given to \
         {other} before it joined; use {new} first, or use `requires_new` for one of them";
    neither_prepares(new: &dyn Display, other: &dyn Display): CannotPromote =
        "{new} cannot join a transaction that already uses {other}: neither can prepare, as SQLite \
         and MySQL without XA cannot, and a transaction can hold only one such resource; use \
         `requires_new` for one of them, or keep the data in one database";
    damaged(id: &dyn Display, outcome: &str, other: &str, name: &str): InDoubt =
        "transaction {id} {outcome}, but someone {other} its branch on `{name}` by hand; repair the data";
    still_prepared(id: &dyn Display): Resource =
        "branch {id} is still prepared; see `Coordinator::unresolved`";
    silence(): Resource = "it did not answer in time";
    cannot_resolve(id: &dyn Display, why: &str): Misuse = "cannot resolve {id} by hand: {why}";
    cannot_forget(id: &dyn Display, why: &str): Misuse = "cannot forget {id}: {why}";
    not_an_id(text: &str): Misuse =
        "{text:?} is not a transaction id, which has 26 of `0-9` and `a-v`";

    test_is_over(): Ended =
        "the test that this work belongs to is over; wait for the work in the test";
    unlike_production(reason: &str): Unsupported =
        "the test sandbox cannot give the production result: {reason}. Use a throwaway database \
         for this test in place of `#[txn_core::test]`: `#[sqlx::test]`, or a database or file \
         that the test creates (see \"A throwaway database per test\" in docs/testing.md)";
}
