//! Scopes as an injected dependency.

use super::Scope;
use crate::support::Mode;

/// A source of scopes, for code that takes its dependencies from outside. Give it [`Scopes`] in
/// production, and [`RecordingScopes`](crate::testing::RecordingScopes) in a unit test.
///
/// ```
/// use txn_core::{Error, Mode, ScopeFactory, Scopes};
///
/// fn save(scopes: &dyn ScopeFactory) -> Result<(), Error> {
///     scopes.scope(Mode::Required).run(|| Ok(()))
/// }
///
/// save(&Scopes)?;
/// # Ok::<(), Error>(())
/// ```
pub trait ScopeFactory: Send + Sync {
    /// A scope in `mode`, ready for more options and for any of its forms.
    #[track_caller]
    fn scope(&self, mode: Mode) -> Scope;
}

/// The plain [`ScopeFactory`].
#[derive(Clone, Copy, Debug, Default)]
pub struct Scopes;

impl ScopeFactory for Scopes {
    fn scope(&self, mode: Mode) -> Scope {
        Scope::new(mode)
    }
}

impl<F: ScopeFactory + ?Sized> ScopeFactory for std::sync::Arc<F> {
    fn scope(&self, mode: Mode) -> Scope {
        F::scope(self, mode)
    }
}
