//! What a transaction does with its slot, which two-phase commit calls a branch.
//!
//! `begin` and `ready` bring the connection to where a piece of the user's work belongs, and `check`
//! asks the server about work that txn could not see. `guard` and `supervisor` are for a connection
//! that is lent. `nested`, `commit`, `rollback` and `two_phase` are the steps that the core asks for,
//! through `participant`.

mod begin;
mod check;
mod commit;
mod guard;
mod nested;
mod participant;
mod ready;
mod rollback;
mod supervisor;
mod two_phase;

pub(crate) use self::participant::enlist;
