//! How far an `on_begin` hook has come in one transaction.

use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::{Shared, WeakShared};
use parking_lot::Mutex;
use txn_core::adapter::provided;
use txn_core::participant::BoxFuture;
use txn_core::{Error, TransactionId};

type Work = BoxFuture<'static, Result<(), Error>>;

#[derive(Clone, Default)]
pub(crate) struct HookRun(Arc<Mutex<Progress>>);

#[derive(Default)]
enum Progress {
    #[default]
    Due,
    /// It is due again if all who wait for it are dropped.
    Running(WeakShared<Work>),
    Done,
}

/// The hooks that the calling code is inside of, each with its transaction.
#[derive(Clone, Default)]
pub(crate) struct InsideHooks(pub Vec<(u64, TransactionId)>);

impl InsideHooks {
    pub fn current() -> InsideHooks {
        provided().unwrap_or_default()
    }

    pub fn any() -> bool {
        provided::<InsideHooks>().is_some()
    }
}

impl HookRun {
    pub fn is_done(&self) -> bool {
        matches!(*self.0.lock(), Progress::Done)
    }

    /// The run to wait for, which `start` makes if there is none. `None` if it has succeeded.
    pub fn join<F>(self, start: impl FnOnce() -> F) -> Option<Shared<Work>>
    where
        F: Future<Output = Result<(), Error>> + Send + 'static,
    {
        let mut progress = self.0.lock();
        match &*progress {
            Progress::Done => return None,
            Progress::Running(run) if let Some(run) = run.upgrade() => return Some(run),
            _ => {}
        }
        let (work, this) = (start(), self.clone());
        let work = async move { work.await.map(|()| *this.0.lock() = Progress::Done) };
        let run = work.boxed().shared();
        *progress = run.downgrade().map_or(Progress::Due, Progress::Running);
        Some(run)
    }
}
