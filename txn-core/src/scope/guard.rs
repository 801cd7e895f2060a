//! The guard form: a scope that ends when its owner says so.

use std::marker::PhantomData;
use std::mem::ManuallyDrop;

use super::Scope;
use super::ambient::{self, Ambient, Guard};
use super::context::{Context, Role, Saved};
use super::entered::Entered;
use super::vote::Exit;
use crate::support::{Error, ErrorKind, Mode, Site, errors, report};

/// A scope that lasts until [`complete`](Self::complete), or rolls back when dropped. For sync
/// code: it is not `Send`, and must not be held across an await.
///
/// ```
/// use txn_core::{Error, Transaction, TransactionScope};
///
/// let scope = TransactionScope::new()?;
/// assert!(Transaction::current().is_some());
/// scope.complete()?;
/// assert!(Transaction::current().is_none());
/// # Ok::<(), Error>(())
/// ```
///
/// Guards end innermost first. Ending one early rolls it back along with those inside it, and
/// all transactional work on the thread fails until those are dropped too.
#[derive(Debug)]
#[must_use = "dropping the guard rolls the scope back at once"]
pub struct TransactionScope {
    /// Zero for a `disabled` scope.
    id: u32,
    site: Site,
    not_send: PhantomData<NotAcrossAnAwait>,
}

/// Named for the compiler's message about a future that is not `Send`.
#[derive(Debug)]
struct NotAcrossAnAwait(PhantomData<*const ()>);

impl Scope {
    /// Opens the scope as a guard, for sync code.
    pub fn begin(mut self) -> Result<TransactionScope, Error> {
        // `complete` is the vote that `manual` asks for.
        self.options.manual = false;
        let site = self.options.site;
        let open = |ambient: &Ambient| {
            if self.options.mode == Mode::Disabled {
                return Ok(0);
            }
            if ambient.belongs_to_another_task() {
                // The other task would wake up under the new guard, and so outside its own transaction.
                return Err(errors::would_bury(site, ambient.frame.get().site));
            }
            let scope = Entered::enter(ambient, &self.options, false)?;
            let id = ambient.last_guard.get().checked_add(1).unwrap_or(1);
            ambient.last_guard.set(id);
            push(ambient, id, site, scope);
            Ok(id)
        };
        Ok(TransactionScope {
            id: ambient::with(open)?,
            site,
            not_send: PhantomData,
        })
    }
}

impl TransactionScope {
    /// Opens a `required` scope. [`Scope::begin`] takes other modes and options.
    #[track_caller]
    pub fn new() -> Result<TransactionScope, Error> {
        Scope::default().begin()
    }

    /// Votes to commit and ends the scope. If it is the root, this commits, and `Ok` means that
    /// all of the work is committed.
    pub fn complete(self) -> Result<(), Error> {
        ManuallyDrop::new(self).end(Exit::Ok).map_or(Ok(()), Err)
    }

    fn end(&self, exit: Exit) -> Option<Error> {
        if self.id == 0 {
            return None;
        }
        ambient::with(|ambient| {
            let error = if ambient.frame.get().guard == self.id {
                end_innermost(ambient, exit, None)
            } else {
                self.end_out_of_order(ambient)
            };
            ambient.end_abandoned_guards();
            error
        })
    }

    #[cold]
    fn end_out_of_order(&self, ambient: &Ambient) -> Option<Error> {
        let error = errors::out_of_order(self.site);
        let Some(inner) = guards_inside(ambient, self.id) else {
            return Some(error);
        };
        for _ in 0..=inner.len() {
            end_innermost(ambient, Exit::Incomplete, Some(error.clone()));
        }
        // Code that still holds an inner guard believes it is in a transaction.
        for (id, site) in inner {
            let mut context = Context::dead_end(site, error.clone());
            ambient.switch_in(&mut context);
            let scope = Entered::new(Saved::Context(context), None);
            push(ambient, id, site, scope);
        }
        Some(error)
    }
}

impl Drop for TransactionScope {
    fn drop(&mut self) {
        let exit = match std::thread::panicking() {
            true => Exit::Panicked,
            false => Exit::Incomplete,
        };
        let unexpected =
            |error: &Error| matches!(error.kind(), ErrorKind::InDoubt | ErrorKind::Misuse);
        if let Some(error) = self.end(exit).filter(unexpected) {
            report(&error);
        }
    }
}

/// The guards inside `id`, if only guards stand between it and the current frame. Otherwise marks
/// it to be ended when it is next on top.
fn guards_inside(ambient: &Ambient, id: u32) -> Option<Vec<(u32, Site)>> {
    let mut guards = ambient.guards.borrow_mut();
    let position = guards.iter().rposition(|guard| guard.id == id)?;
    let mut expected = ambient.frame.get().guard;
    let follows = |it: &Guard| std::mem::replace(&mut expected, it.saved.frame().guard) == it.id;
    if !guards[position..].iter().rev().all(follows) {
        guards[position].is_abandoned = true;
        return None;
    }
    let inner = guards[position + 1..].iter();
    Some(inner.map(|guard| (guard.id, guard.site)).collect())
}

fn push(ambient: &Ambient, id: u32, site: Site, scope: Entered) {
    ambient.update_frame(|frame| frame.guard = id);
    ambient.guards.borrow_mut().push(Guard {
        id,
        site,
        saved: scope.saved,
        timeout: scope.timeout,
        is_abandoned: false,
        roll_back: |ambient, fault| drop(end_innermost(ambient, Exit::Incomplete, fault)),
        #[cfg(feature = "tokio")]
        task: tokio::task::try_id(),
    });
}

/// Ends the guard that owns the current frame.
fn end_innermost(ambient: &Ambient, exit: Exit, mut fault: Option<Error>) -> Option<Error> {
    let Guard { saved, timeout, .. } = ambient::pop(&ambient.guards)?;
    // A dead end has no transaction to commit, so its reason is the only possible result.
    if fault.is_none() && ambient.frame.get().role == Role::Outside {
        fault = (ambient.shared.borrow().as_ref()).map(|it| it.ended(&it.state()));
    }
    let left = Entered::new(saved, timeout).vote(ambient, exit, fault);
    left.wait().error
}
