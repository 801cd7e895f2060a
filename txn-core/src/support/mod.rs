//! Ids, call sites, errors, options, the timer and the small executor. It knows no transaction.

pub(crate) mod background;
pub(crate) mod error;
pub(crate) mod errors;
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
pub(crate) use self::panic::{Panic, catching, contain, contain_async, discard, panic_message};
pub(crate) use self::report::{report, report_failure};
pub(crate) use self::site::Site;
pub(crate) use self::timer::{Alarm, Sleep, deadline_after, sleep};

/// Locks past poison: no lock in this crate guards state that a panic can leave half-written.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Implements `Debug` for a type that shows its `Display`, or else its name and any listed fields.
#[doc(hidden)]
#[macro_export]
macro_rules! __debug {
    ($name:ident as Display) => {
        impl ::std::fmt::Debug for $name {
            fn fmt(&self, f: &mut ::std::fmt::Formatter<'_>) -> ::std::fmt::Result {
                ::std::fmt::Display::fmt(self, f)
            }
        }
    };
    ($name:ident $(<$($of:ident $(: $bound:tt $(+ $more:tt)*)?),+>)? $({ $($field:ident),+ })?) => {
        impl $(<$($of $(: $bound $(+ $more)*)?),+>)? ::std::fmt::Debug for $name $(<$($of),+>)? {
            fn fmt(&self, f: &mut ::std::fmt::Formatter<'_>) -> ::std::fmt::Result {
                f.debug_struct(stringify!($name))
                    $($(.field(stringify!($field), &self.$field))+)?
                    .finish_non_exhaustive()
            }
        }
    };
}

/// Implements `Display` as the variant's name in snake case, which is how the attribute spells it.
macro_rules! display_as_name {
    ($($type:ty),+) => {$(
        impl std::fmt::Display for $type {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                let gap = |it: char| it.is_uppercase().then_some('_').into_iter().chain([it]);
                let name = String::from_iter(format!("{self:?}").chars().flat_map(gap).skip(1));
                f.pad(&name.to_lowercase())
            }
        }
    )+};
}
pub(crate) use display_as_name;
