//! One face for the four kinds of participant, so that the protocol is written once.
//! No panic of a participant gets past this module.

use std::any::Any;
use std::sync::Arc;

use super::branch_id::{BranchId, Resolution};
use super::decision::Decision;
use super::{
    AsyncDurable, AsyncVolatile, Changes, CommitError, Durable, Interrupt, Volatile, Vote,
};
use crate::support::{BoxError, Error, ErrorKind, contain, contain_async, report_failure};

#[derive(Clone)]
pub(crate) enum Member {
    Volatile(Arc<dyn Volatile>),
    AsyncVolatile(Arc<dyn AsyncVolatile>),
    Durable(Arc<dyn Durable>),
    AsyncDurable(Arc<dyn AsyncDurable>),
}

/// Calls a sync method that all four traits have.
macro_rules! on_any {
    ($member:expr, $method:ident) => {
        contain(|| match $member {
            Member::Volatile(p) => p.$method(),
            Member::AsyncVolatile(p) => p.$method(),
            Member::Durable(p) => p.$method(),
            Member::AsyncDurable(p) => p.$method(),
        })
        .unwrap_or_else(|panic| Err(panic.into()))
        .map_err(|cause| Error::adopt(cause, ErrorKind::Resource, "a savepoint failed"))
    };
}

/// Calls a member of the two kinds named, sync and async. Any other kind gives `$otherwise`.
macro_rules! call {
    ($member:expr, $sync:ident | $async:ident, $method:ident($($argument:expr)?), $otherwise:expr) => {
        match $member {
            Member::$sync(p) => contain(|| p.$method($($argument)?)),
            Member::$async(p) => contain_async(|| p.$method($($argument)?)).await,
            _ => Ok($otherwise),
        }
    };
}

/// Makes a method of each such call that can fail.
macro_rules! calls {
    ($($name:ident($($it:ident: $type:ty)?) -> $out:ty = $sync:ident | $async:ident, $method:ident, $otherwise:expr;)*) => {$(
        pub async fn $name(&self $(, $it: $type)?) -> Result<$out, BoxError> {
            call!(self, $sync | $async, $method($($it)?), Ok($otherwise))?
        }
    )*};
}

impl Member {
    #[inline]
    pub fn is_durable(&self) -> bool {
        matches!(self, Member::Durable(_) | Member::AsyncDurable(_))
    }

    pub fn is_async(&self) -> bool {
        matches!(self, Member::AsyncVolatile(_) | Member::AsyncDurable(_))
    }

    pub fn into_any(self) -> Arc<dyn Any + Send + Sync> {
        match self {
            Member::Volatile(p) => p,
            Member::AsyncVolatile(p) => p,
            Member::Durable(p) => p,
            Member::AsyncDurable(p) => p,
        }
    }

    pub fn savepoint(&self) -> Result<(), Error> {
        on_any!(self, savepoint)
    }

    pub fn release_savepoint(&self) -> Result<(), Error> {
        on_any!(self, release_savepoint)
    }

    pub fn rollback_savepoint(&self) -> Result<(), Error> {
        on_any!(self, rollback_savepoint)
    }

    pub fn interrupt(&self, what: Interrupt) {
        let result = contain(|| match self {
            Member::Durable(p) => p.interrupt(what),
            Member::AsyncDurable(p) => p.interrupt(what),
            _ => {}
        });
        report_failure(result, "could not stop a participant");
    }

    calls! {
        before_commit() -> () = Volatile | AsyncVolatile, before_commit, ();
        prepare_volatile() -> Vote = Volatile | AsyncVolatile, prepare, Vote::Prepared;
        flush() -> () = Durable | AsyncDurable, flush, ();
        changes() -> Changes = Durable | AsyncDurable, changes, Changes::None;
        record_decision(it: &Decision) -> () = Durable | AsyncDurable, record_decision, ();
        prepare_branch(id: &BranchId) -> Vote = Durable | AsyncDurable, prepare, Vote::ReadOnly;
    }

    pub async fn commit_volatile(&self) -> Result<(), BoxError> {
        Ok(call!(self, Volatile | AsyncVolatile, commit(), ())?)
    }

    pub async fn resolve(&self, id: &BranchId, commit: bool) -> Result<Resolution, BoxError> {
        let none = Ok(Resolution::NotFound);
        match commit {
            true => call!(self, Durable | AsyncDurable, commit_prepared(id), none)?,
            false => call!(self, Durable | AsyncDurable, rollback_prepared(id), none)?,
        }
    }

    /// `None` if a volatile participant declines.
    pub async fn commit_single_phase(&self) -> Option<Result<(), CommitError>> {
        let answer = match self {
            Member::Volatile(p) => contain(|| p.commit_single_phase()).transpose()?,
            Member::Durable(p) => contain(|| p.commit_single_phase()),
            Member::AsyncDurable(p) => contain_async(|| p.commit_single_phase()).await,
            Member::AsyncVolatile(p) => match contain(|| p.commit_single_phase()).transpose()? {
                Ok(commit) => contain_async(|| commit).await,
                Err(panic) => Err(panic),
            },
        };
        // A panic may have come before or after the participant committed.
        Some(answer.unwrap_or_else(|panic| Err(CommitError::InDoubt(panic.into()))))
    }

    pub async fn in_doubt(&self) -> Result<(), BoxError> {
        call!(self, Volatile | AsyncVolatile, in_doubt(), ())?;
        Ok(call!(self, Durable | AsyncDurable, in_doubt(), ())?)
    }

    pub async fn rollback(&self) -> Result<(), BoxError> {
        call!(self, Volatile | AsyncVolatile, rollback(), ())?;
        call!(self, Durable | AsyncDurable, rollback(), Ok(()))?
    }
}
