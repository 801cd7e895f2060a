//! The cases, one file a topic. One that is missing from `list` is reported as dead code.

mod commits;
mod concurrency;
mod disguises;
mod enlistment;
mod failed_statements;
mod giving_up;
mod handles;
mod hooks;
mod isolation;
mod kept_connections;
mod modes;
mod own_control;
mod procedures;
mod read_only;
mod retry;
mod sandbox;
mod sandbox_limits;
mod savepoints;
mod spring;
mod suspension;
mod tasks;
mod timeouts;
mod two_phase;

use futures_util::future::BoxFuture;

use crate::lab::Lab;

/// What nearly every case uses.
mod prelude {
    pub(super) use txn_core::{ErrorKind, transactional};

    pub(super) use crate::actor::*;
    pub(super) use crate::dialect::Dialect;
    pub(super) use crate::erased::Db;
    pub(super) use crate::lab::{Lab, pool_of};
    pub(super) use crate::outcome::*;
    pub(super) use crate::scopes::*;
}

macro_rules! start_by_name {
    (() $($topic:ident { $($needs:tt $case:ident,)+ })+) => {
        pub(crate) fn start<'a>(name: &str, lab: &'a Lab) -> BoxFuture<'a, ()> {
            match name {
                $($(concat!(stringify!($topic), "::", stringify!($case)) => {
                    Box::pin($topic::$case(lab))
                })+)+
                _ => panic!("there is no case `{name}`"),
            }
        }
    };
}

crate::__with_cases!(start_by_name, ());
