//! Values that follow a call tree the way the transaction does, such as a default handle.

use std::any::Any;

use super::ambient;
use super::context::Locals;
use crate::support::Setting;

impl Locals {
    pub fn current() -> Locals {
        ambient::with(|ambient| ambient.locals.borrow().clone())
    }

    /// The current values, with `value` as the innermost.
    pub fn adding(value: Box<dyn Any + Send + Sync>) -> Locals {
        Locals(Some((value, Locals::current()).into()))
    }

    /// Makes these the thread's values, and gives those that it had.
    pub fn install(self) -> Locals {
        ambient::with(|ambient| ambient.locals.replace(self))
    }
}

impl Setting for Locals {
    fn enter<R>(&mut self, body: impl FnOnce() -> R) -> R {
        struct Restore(Locals);

        impl Drop for Restore {
            fn drop(&mut self) {
                std::mem::take(&mut self.0).install();
            }
        }

        let _restore = Restore(self.clone().install());
        body()
    }
}

/// Makes `value` the one of its type that [`provided`] finds during `body`.
pub fn provide<T: Any + Send + Sync, R>(value: T, body: impl FnOnce() -> R) -> R {
    Locals::adding(Box::new(value)).enter(body)
}

/// [`provide`] for a future.
pub fn provide_async<T: Any + Send + Sync, F: Future>(
    value: T,
    body: F,
) -> impl Future<Output = F::Output> {
    Provide(Some(Box::new(value)), Locals::default()).around(body)
}

/// The innermost value of this type that a caller has provided. Dependent handles carry them on.
pub fn provided<T: Any + Clone>() -> Option<T> {
    let locals = Locals::current();
    std::iter::successors(locals.0.as_deref(), |(_, outer)| outer.0.as_deref())
        .find_map(|(value, _)| value.downcast_ref())
        .cloned()
}

/// A value that joins those of whoever enters it first.
struct Provide(Option<Box<dyn Any + Send + Sync>>, Locals);

impl Setting for Provide {
    fn enter<R>(&mut self, body: impl FnOnce() -> R) -> R {
        if let Some(value) = self.0.take() {
            self.1 = Locals::adding(value);
        }
        self.1.enter(body)
    }
}
