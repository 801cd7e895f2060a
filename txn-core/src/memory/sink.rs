//! Gathering a transaction's changes into one batch.

use std::sync::{Arc, Mutex};

use crate::participant::{AsyncVolatile, BoxFuture, Key, Volatile, Vote};
use crate::state::Transaction;
use crate::support::{BoxError, Error, lock};

/// Collects the changes that components record during a transaction, and hands them to one
/// handler as the transaction is about to commit.
///
/// The handler runs inside the transaction: it can write the batch to a database, or veto the
/// commit with an error. It gets each change once, in order. It gets none from a transaction that
/// is rolled back before then, nor from a `nested` scope that was. Changes that are recorded after
/// it has run, as by another sink's handler, come in a further batch.
///
/// Clones are the same sink.
///
/// ```
/// use txn_core::{ChangeSink, Error, Scope};
///
/// let (sender, batches) = std::sync::mpsc::channel();
/// let sink = ChangeSink::new(move |changes: Vec<&str>| Ok(sender.send(changes)?));
/// Scope::default().run(|| {
///     sink.record("renamed")?;
///     sink.record("moved")
/// })?;
/// assert_eq!(batches.try_recv(), Ok(vec!["renamed", "moved"]));
/// # Ok::<(), Error>(())
/// ```
#[derive_where::derive_where(Clone)]
pub struct ChangeSink<C> {
    key: Key,
    handler: Handler<C>,
}

type Handle<C, R> = dyn Fn(Vec<C>) -> R + Send + Sync;
type Handled = Result<(), BoxError>;

#[derive_where::derive_where(Clone)]
enum Handler<C> {
    Sync(Arc<Handle<C, Handled>>),
    Async(Arc<Handle<C, BoxFuture<'static, Handled>>>),
}

impl<C: Send + 'static> ChangeSink<C> {
    /// A sink with a sync handler.
    pub fn new(handler: impl Fn(Vec<C>) -> Result<(), BoxError> + Send + Sync + 'static) -> Self {
        ChangeSink {
            key: Key::unique(),
            handler: Handler::Sync(Arc::new(handler)),
        }
    }

    /// A sink with an async handler, for transactions with an async root.
    pub fn new_async<F>(handler: impl Fn(Vec<C>) -> F + Send + Sync + 'static) -> ChangeSink<C>
    where
        F: Future<Output = Result<(), BoxError>> + Send + 'static,
    {
        ChangeSink {
            key: Key::unique(),
            handler: Handler::Async(Arc::new(move |changes| Box::pin(handler(changes)))),
        }
    }

    /// Adds a change to the current transaction's batch. Fails if there is no transaction.
    pub fn record(&self, change: C) -> Result<(), Error> {
        let transaction = Transaction::require()?;
        match &self.handler {
            Handler::Sync(handle) => {
                transaction.enlist_once(self.key, || Batch::new(handle), |it| it.push(change))
            }
            Handler::Async(handle) => {
                transaction.enlist_once_async(self.key, || Batch::new(handle), |it| it.push(change))
            }
        }
    }
}

struct Batch<C, R> {
    handle: Arc<Handle<C, R>>,
    changes: Mutex<Vec<C>>,
    savepoints: Mutex<Vec<usize>>,
}

impl<C, R> Batch<C, R> {
    fn new(handle: &Arc<Handle<C, R>>) -> Batch<C, R> {
        Batch {
            handle: Arc::clone(handle),
            changes: Mutex::default(),
            savepoints: Mutex::default(),
        }
    }

    fn push(&self, change: C) {
        lock(&self.changes).push(change);
    }

    /// Calls the handler, unless there is nothing for it.
    fn hand_over(&self) -> Option<R> {
        let savepoints = lock(&self.savepoints);
        // A dependent's `nested` scope may yet roll back. Its change has asked for another call.
        if !savepoints.is_empty() {
            return None;
        }
        let changes = std::mem::take(&mut *lock(&self.changes));
        drop(savepoints);
        (!changes.is_empty()).then(|| (self.handle)(changes))
    }
}

/// The methods that are the same in both traits.
macro_rules! savepoints {
    () => {
        fn savepoint(&self) -> Handled {
            lock(&self.savepoints).push(lock(&self.changes).len());
            Ok(())
        }

        fn release_savepoint(&self) -> Handled {
            lock(&self.savepoints).pop();
            Ok(())
        }

        fn rollback_savepoint(&self) -> Handled {
            let mut savepoints = lock(&self.savepoints);
            let _undone = lock(&self.changes).split_off(savepoints.pop().unwrap_or(0));
            drop(savepoints);
            Ok(())
        }
    };
}

impl<C: Send + 'static> Volatile for Batch<C, Handled> {
    fn before_commit(&self) -> Handled {
        self.hand_over().unwrap_or(Ok(()))
    }

    fn prepare(&self) -> Result<Vote, BoxError> {
        Ok(Vote::ReadOnly)
    }

    fn commit(&self) {}

    fn rollback(&self) {}

    savepoints!();
}

impl<C: Send + 'static> AsyncVolatile for Batch<C, BoxFuture<'static, Handled>> {
    fn before_commit(&self) -> BoxFuture<'_, Handled> {
        self.hand_over()
            .unwrap_or_else(|| Box::pin(async { Ok(()) }))
    }

    fn prepare(&self) -> BoxFuture<'_, Result<Vote, BoxError>> {
        Box::pin(async { Ok(Vote::ReadOnly) })
    }

    fn commit(&self) -> BoxFuture<'_, ()> {
        Box::pin(async {})
    }

    fn rollback(&self) -> BoxFuture<'_, ()> {
        Box::pin(async {})
    }

    savepoints!();
}

crate::__debug!(ChangeSink<C>);
