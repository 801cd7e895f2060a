//! A scope factory that remembers what was asked of it.

use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use crate::participant::{Volatile, Vote};
use crate::scope::Scope;
use crate::scope::entered::RECORD;
use crate::scope::factory::ScopeFactory;
use crate::state::{Status, Transaction};
use crate::support::{BoxError, Isolation, Mode, Options, Site, id, lock, report};

/// A [`ScopeFactory`] for unit tests. Its scopes are real, need no database, and are recorded as
/// they open. Clones share the record.
///
/// ```
/// use txn_core::testing::{Outcome, RecordingScopes};
/// use txn_core::{Error, Mode, ScopeFactory};
///
/// fn save(scopes: &dyn ScopeFactory) -> Result<(), Error> {
///     scopes.scope(Mode::RequiresNew).begin()?.complete()
/// }
///
/// let fake = RecordingScopes::new();
/// save(&fake)?;
/// fake.fail_next_commit("the disk is full");
/// assert!(save(&fake).is_err());
///
/// let seen: Vec<_> = fake.recorded().iter().map(|it| (it.mode, it.outcome)).collect();
/// assert_eq!(seen, [(Mode::RequiresNew, Outcome::Committed), (Mode::RequiresNew, Outcome::RolledBack)]);
/// # Ok::<(), Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct RecordingScopes(Arc<Recorder>);

/// A scope that was opened. Each attempt of a `retry` is one.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct RecordedScope {
    /// Where it was made.
    pub site: Site,
    /// Its mode.
    pub mode: Mode,
    /// The level it named, if any.
    pub isolation: Option<Isolation>,
    /// Whether it was `read_only`.
    pub read_only: bool,
    /// Its timeout.
    pub timeout: Option<Duration>,
    /// What has become of its work so far.
    pub outcome: Outcome,
}

/// What became of a [`RecordedScope`]'s work.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Outcome {
    /// It ran without a transaction.
    NoTransaction,
    /// Its transaction has not ended.
    Open,
    /// Its transaction committed.
    Committed,
    /// It was rolled back, with its transaction or its `nested` scope.
    RolledBack,
    /// Its transaction's outcome is unknown.
    InDoubt,
}

#[derive(Debug)]
struct Recorder {
    /// Scopes are `Copy`, so they carry this in place of a reference.
    id: NonZeroU32,
    scopes: Mutex<Vec<RecordedScope>>,
    next_failure: Mutex<Option<BoxError>>,
}

static RECORDERS: Mutex<BTreeMap<NonZeroU32, Weak<Recorder>>> = Mutex::new(BTreeMap::new());

impl RecordingScopes {
    /// One with an empty record.
    pub fn new() -> RecordingScopes {
        RECORD.get_or_init(|| record);
        let recorder = Arc::new(Recorder {
            id: NonZeroU32::MIN | (id::unique() as u32) << 1,
            scopes: Mutex::default(),
            next_failure: Mutex::default(),
        });
        lock(&RECORDERS).insert(recorder.id, Arc::downgrade(&recorder));
        RecordingScopes(recorder)
    }

    /// The scopes so far, in the order they opened. One that refused to start, or was `disabled`,
    /// is not among them.
    pub fn recorded(&self) -> Vec<RecordedScope> {
        lock(&self.0.scopes).clone()
    }

    /// Vetoes the next commit that includes one of its scopes. A cause of kind
    /// [`Conflict`](crate::ErrorKind::Conflict) exercises `retry`.
    pub fn fail_next_commit(&self, cause: impl Into<BoxError>) {
        *lock(&self.0.next_failure) = Some(cause.into());
    }
}

impl Default for RecordingScopes {
    fn default() -> RecordingScopes {
        RecordingScopes::new()
    }
}

impl ScopeFactory for RecordingScopes {
    fn scope(&self, mode: Mode) -> Scope {
        let mut scope = Scope::new(mode);
        scope.options.recorder = Some(self.0.id);
        scope
    }
}

impl Drop for Recorder {
    fn drop(&mut self) {
        lock(&RECORDERS).remove(&self.id);
    }
}

/// Notes the scope that has just opened.
fn record(options: &Options) {
    let find = |id| lock(&RECORDERS).get(&id)?.upgrade();
    let Some(recorder) = options.recorder.and_then(find) else {
        return;
    };
    let mut scopes = lock(&recorder.scopes);
    let index = scopes.len();
    scopes.push(RecordedScope {
        site: options.site,
        mode: options.mode,
        isolation: options.isolation,
        read_only: options.read_only,
        timeout: options.timeout,
        outcome: Outcome::NoTransaction,
    });
    drop(scopes);
    if let Some(transaction) = Transaction::current() {
        let witness = || Witness(Arc::clone(&recorder), index);
        witness().note(Outcome::Open);
        match transaction.enlist(witness()) {
            Ok(()) => {}
            // It has timed out, and takes no more participants.
            Err(_) if transaction.status() == Status::Doomed => witness().rollback(),
            Err(error) => report(&error),
        }
    }
}

/// Notes the outcome of the scope at this place in the record.
struct Witness(Arc<Recorder>, usize);

impl Witness {
    fn note(&self, outcome: Outcome) {
        if let Some(scope) = lock(&self.0.scopes).get_mut(self.1) {
            scope.outcome = outcome;
        }
    }
}

impl Volatile for Witness {
    fn prepare(&self) -> Result<Vote, BoxError> {
        (lock(&self.0.next_failure).take()).map_or(Ok(Vote::Prepared), Err)
    }

    fn commit(&self) {
        self.note(Outcome::Committed);
    }

    fn rollback(&self) {
        self.note(Outcome::RolledBack);
    }

    fn in_doubt(&self) {
        self.note(Outcome::InDoubt);
    }
}
