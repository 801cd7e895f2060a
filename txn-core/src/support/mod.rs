//! Ids, call sites, errors, options, the timer and the small executor. It knows no transaction.

pub(crate) mod background;
pub(crate) mod error;
pub(crate) mod executor;
pub(crate) mod id;
pub(crate) mod options;
mod panic;
pub(crate) mod report;
pub(crate) mod site;
pub(crate) mod timer;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub(crate) use self::error::{BoxError, Error, ErrorKind, FromError};
pub(crate) use self::executor::{BoxFuture, Setting, block_on, polled_after_completion};
pub(crate) use self::id::TransactionId;
pub(crate) use self::options::{Isolation, Mode, Options, default_timeout};
pub(crate) use self::panic::{Panic, contain, contain_async, discard, panic_message};
pub(crate) use self::report::{report, report_failure};
pub(crate) use self::site::Site;
pub(crate) use self::timer::{Alarm, Sleep, deadline_after, sleep};

/// Locks past poison: no lock in this crate guards state that a panic can leave half-written.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
