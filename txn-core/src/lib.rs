//! Declarative transactions: put [`#[transactional]`](macro@transactional) on a function, and
//! everything it calls commits or rolls back as one.
//!
//! **The promise.** A call that returns `Ok` from the root of a transaction has committed all of
//! it. One that returns `Err` or panics has committed none of it, or says
//! [`InDoubt`](ErrorKind::InDoubt). The only exceptions are the ones the caller spells out:
//! `commit_on` and a root's own [`set_abort`].
//!
//! ```
//! use txn_core::{Error, Transaction, transactional};
//!
//! #[transactional]
//! fn place_order() -> Result<(), Error> {
//!     let outer = Transaction::current().map(|transaction| transaction.id());
//!     assert_eq!(reserve_stock()?, outer);
//!     txn_core::after_commit(|| println!("order placed"));
//!     Ok(())
//! }
//!
//! #[transactional(mandatory)]
//! fn reserve_stock() -> Result<Option<txn_core::TransactionId>, Error> {
//!     Ok(Transaction::current().map(|transaction| transaction.id()))
//! }
//!
//! place_order()?;
//! # Ok::<(), Error>(())
//! ```
//!
//! | To | See |
//! |---|---|
//! | Mark a function | [`transactional`], [`auto_complete`], [`db_connection`] |
//! | Do the same without macros | [`Scope`], [`TransactionScope`] |
//! | Vote by hand | [`set_complete`], [`set_abort`] |
//! | Have a call take effect once | [`Scope::once`], and the crate `txn-once` |
//! | Act around the commit | [`before_commit`], [`after_commit`], [`after_rollback`] |
//! | Share a transaction with a thread or task | [`Transaction::dependent`] |
//! | Commit to several databases as one | [`Coordinator`], [`two_phase`] |
//! | Keep transactional state in memory | [`TxCell`], [`TxMap`], [`ChangeSink`], [`OpenTransaction`] |
//! | Test your code | [`test`](macro@test), [`testing`], [`ScopeFactory`] |
//! | Watch every transaction | [`observer`], [`open_transactions`] |
//! | Make your own state take part | [`participant`] |
//! | Support another database driver | [`adapter`] |
//!
//! Databases come from the adapters: `txn-sqlx`, `txn-tokio-postgres`, `txn-diesel`,
//! `txn-diesel-async`, `txn-sea-orm` and `txn-rusqlite`. Work that must survive a crash goes to `txn-outbox`.
//!
//! # Cargo features
//!
//! | Feature | Effect |
//! |---|---|
//! | `tokio` | Runs background clean-up and async tests on tokio. The async adapters turn it on |
//! | `tracing` | A span for each transaction, with events for doom, promotion, retry and recovery |
//! | `metrics` | Outcomes, durations, retries and unresolved branches |

// The layers, from the bottom up. Each names only those before it, which `tests/layers` checks:
// support, participant, roster, state, observer, commit, scope, and then the rest side by side.
pub mod adapter;
mod commit;
mod memory;
pub mod observer;
mod once;
pub mod participant;
mod retry;
mod roster;
mod scope;
mod state;
mod support;
pub mod testing;
pub mod two_phase;

#[doc(hidden)]
#[path = "private.rs"]
pub mod __private;

pub use memory::{ChangeSink, TxCell, TxMap};
pub use observer::held::{open_transactions, set_long_transaction_limit};
pub use once::{Once, OnceScope, RetryingOnceScope};
pub use retry::RetryingScope;
pub use scope::Scope;
pub use scope::connections::{keep_connections, keep_connections_async};
pub use scope::dependent::{Dependency, Dependent};
pub use scope::factory::{ScopeFactory, Scopes};
pub use scope::future::ScopeFuture;
pub use scope::guard::TransactionScope;
pub use scope::hooks::{
    after_commit, after_commit_async, after_rollback, after_rollback_async, before_commit,
    before_commit_async,
};
pub use scope::open_transaction::OpenTransaction;
pub use scope::vote::{CommitOn, set_abort, set_complete};
pub use state::{Status, Transaction};
pub use support::error::{BoxError, Error, ErrorKind, FromError};
pub use support::id::TransactionId;
pub use support::options::{Isolation, Mode, set_default_isolation, set_default_timeout};
pub use support::site::Site;
pub use two_phase::coordinator::Coordinator;
pub use txn_macros::{auto_complete, db_connection, test, transactional};
