//! What the attributes expand to. Not public API: it changes with `txn-macros`, in any release.

use std::pin::Pin;
use std::task::{Context, Poll};

use derive_where::derive_where;
use pin_project_lite::pin_project;
pub use txn_macros::{__from_block, __wrapped};

use crate::once::{Once, OnceScope};
use crate::scope::Scope;
use crate::support::Error;

pub use crate::once::OnceAttempts;
pub use crate::retry::Attempts;
pub use crate::support::site::FunctionSite;
pub use crate::testing::sandbox::run_test;

/// Only this asks whether the function's result can be stored, so one that cannot is one error.
pub fn once<R: IsResult<T, E>, T, E>(scope: Scope, key: impl Once<T>) -> OnceScope<T> {
    scope.once(key)
}

pub fn test_body<R, F: Future<Output = R>>(body: F) -> F {
    body
}

#[diagnostic::on_unimplemented(
    message = "`retry` runs the body again, but cannot reuse this `{Self}`",
    label = "take it by reference, or make it `Clone`"
)]
pub trait Reusable: Sized {
    fn reuse(&self) -> Self;
}

#[diagnostic::do_not_recommend]
impl<T: Clone> Reusable for T {
    fn reuse(&self) -> Self {
        self.clone()
    }
}

pub fn clone_for_retry<T: Reusable>(argument: &T) -> T {
    argument.reuse()
}

#[diagnostic::on_unimplemented(
    message = "a function that returns `{Self}` cannot report a failed commit",
    label = "return a `Result`, or mark the function `#[transactional(disabled)]`"
)]
pub trait IsResult<T, E> {
    fn into_result(self) -> Result<T, E>;
    fn from_result(result: Result<T, E>) -> Self;
}

#[diagnostic::do_not_recommend]
impl<T, E> IsResult<T, E> for Result<T, E> {
    fn into_result(self) -> Self {
        self
    }

    fn from_result(result: Self) -> Self {
        result
    }
}

/// Proof that the return type `R` is `Result<T, E>`.
///
/// Only making one asks for a trait, so any other return type is exactly one error.
#[derive_where(Clone, Copy)]
pub struct Returns<R, T, E> {
    into_result: fn(R) -> Result<T, E>,
    from_result: fn(Result<T, E>) -> R,
}

pub fn returns<R: IsResult<T, E>, T, E>() -> Returns<R, T, E> {
    Returns {
        into_result: R::into_result,
        from_result: R::from_result,
    }
}

impl<R, T, E> Returns<R, T, E> {
    pub fn closure(self, body: impl FnOnce() -> R) -> impl FnOnce() -> Result<T, E> {
        move || (self.into_result)(body())
    }

    pub fn future<F: Future<Output = R>>(self, body: F) -> AsResult<F, T, E> {
        let into_result = self.into_result;
        AsResult { body, into_result }
    }

    pub fn restore(self, result: Result<T, E>) -> R {
        (self.from_result)(result)
    }

    /// Tells a `commit_on` closure the type of its argument.
    pub fn test<F: Fn(&E) -> bool>(self, test: F) -> F {
        test
    }
}

/// The error of a scope with `map_err`. The conversion waits until the scope has ended, so it runs
/// at most once, and neither the vote nor `retry` depends on it.
pub enum Unmapped<E> {
    Body(E),
    Transaction(Error),
}

impl<E> From<Error> for Unmapped<E> {
    fn from(error: Error) -> Self {
        Unmapped::Transaction(error)
    }
}

/// [`Returns`] for a function with `map_err`.
#[derive_where(Clone, Copy)]
pub struct Maps<R, T, E> {
    into_result: fn(R) -> Result<T, Unmapped<E>>,
    from_result: fn(Result<T, E>) -> R,
}

pub fn maps<R: IsResult<T, E>, T, E>() -> Maps<R, T, E> {
    Maps {
        into_result: |output| output.into_result().map_err(Unmapped::Body),
        from_result: R::from_result,
    }
}

impl<R, T, E> Maps<R, T, E> {
    /// Tells a closure or a generic function its types.
    pub fn converter<F: FnOnce(Error) -> E>(self, map_err: F) -> Converter<F, E> {
        Converter {
            function: map_err,
            call: |function, error| function(error),
        }
    }

    pub fn closure(self, body: impl FnOnce() -> R) -> impl FnOnce() -> Result<T, Unmapped<E>> {
        move || (self.into_result)(body())
    }

    pub fn future<F: Future<Output = R>>(self, body: F) -> AsResult<F, T, Unmapped<E>> {
        let into_result = self.into_result;
        AsResult { body, into_result }
    }

    pub fn restore<F>(self, result: Result<T, Unmapped<E>>, map_err: Converter<F, E>) -> R {
        (self.from_result)(result.map_err(|error| match error {
            Unmapped::Body(error) => error,
            Unmapped::Transaction(error) => (map_err.call)(map_err.function, error),
        }))
    }

    pub fn test<F: Fn(&E) -> bool + Clone>(self, test: F) -> impl Fn(&Unmapped<E>) -> bool + Clone {
        move |error| matches!(error, Unmapped::Body(error) if test(error))
    }
}

/// Proof that `F` converts. Only making one asks for a trait, so a wrong `F` is exactly one error.
pub struct Converter<F, E> {
    function: F,
    call: fn(F, Error) -> E,
}

pin_project! {
    /// Not an async block, which would hold the body twice.
    ///
    /// It has no `F: Future<Output = R>` bound: the compiler forgets lifetimes when it checks that
    /// a future is `Send`, and then cannot prove that two types with borrows in them are the same.
    pub struct AsResult<F, T, E> where F: Future {
        #[pin]
        body: F,
        into_result: fn(F::Output) -> Result<T, E>,
    }
}

impl<F: Future, T, E> Future for AsResult<F, T, E> {
    type Output = Result<T, E>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        this.body.poll(context).map(*this.into_result)
    }
}
