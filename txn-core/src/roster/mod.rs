//! The running coordinators: their resources and stores, and the plan that one gives a transaction.

pub(crate) mod plan;
pub(crate) mod registry;
pub(crate) mod schedule;
pub(crate) mod store;
pub(crate) mod task;
