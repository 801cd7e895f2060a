//! With default settings: ordinary transactions, work in the right place, limits that hold, and
//! trouble that ends.

mod extras;
mod failover;
mod late_database;
mod limits;
mod mysql_itself;
mod ordinary;
mod reports;
#[path = "../deploy/support/mod.rs"]
mod support;
mod wrong_place;
