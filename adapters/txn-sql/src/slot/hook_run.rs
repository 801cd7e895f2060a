//! Which `on_begin` hooks are in force in one transaction, and how far each has come.

use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::{Shared, WeakShared};
use parking_lot::Mutex;
use txn_core::adapter::provided;
use txn_core::participant::BoxFuture;
use txn_core::{Error, TransactionId};

use crate::support::error;

type Work = BoxFuture<'static, Result<(), Error>>;

/// The hooks of the handle that was used last. Another handle's may undo what they did, as when each
/// sets a tenant, so changing handles runs all of the new one's again.
#[derive(Default)]
pub(crate) struct Hooks {
    chain: Vec<Link>,
    /// Each statement or guard that relies on them has a clone.
    claim: Option<Arc<()>>,
}

struct Link {
    id: u64,
    /// How many `nested` scopes were open when it ran.
    depth: usize,
    run: HookRun,
}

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
    pub fn any() -> bool {
        provided::<InsideHooks>().is_some()
    }
}

impl Hooks {
    pub fn has(&self, id: u64) -> bool {
        self.chain.iter().any(|it| it.id == id)
    }

    pub fn claim(&mut self, ids: &[u64], depth: usize) -> Result<Arc<()>, Error> {
        let known = Vec::from_iter(self.chain.iter().map(|it| it.id));
        if known != ids && (self.claim.as_ref()).is_some_and(|it| Arc::strong_count(it) > 1) {
            return Err(error::other_hooks_in_use());
        }
        if !ids.starts_with(&known) {
            self.chain.clear();
        }
        ids.iter().for_each(|&id| drop(self.run_of(id, depth)));
        Ok(Arc::clone(self.claim.get_or_insert_default()))
    }

    pub fn run_of(&mut self, id: u64, depth: usize) -> HookRun {
        if let Some(known) = self.chain.iter().find(|it| it.id == id) {
            return known.run.clone();
        }
        let run = HookRun::default();
        self.chain.push_mut(Link { id, depth, run }).run.clone()
    }

    /// A hook that has not finished may yet do so in the scope that has opened.
    pub fn enter(&mut self, depth: usize) {
        let unfinished = self.chain.iter_mut().filter(|it| !it.run.is_done());
        unfinished.for_each(|it| it.depth = depth);
    }

    pub fn leave_to(&mut self, depth: usize) {
        (self.chain.iter_mut()).for_each(|it| it.depth = it.depth.min(depth));
    }

    /// Has those run again that ran at `depth` or deeper.
    pub fn undo(&mut self, depth: usize) {
        let undone = self.chain.iter_mut().filter(|it| it.depth >= depth);
        undone.for_each(|it| it.run = HookRun::default());
    }
}

impl HookRun {
    fn is_done(&self) -> bool {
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
