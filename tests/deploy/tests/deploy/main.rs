//! The promise in production set-ups: under cancels, roles, poolers, balancers and clusters.

mod bystanders;
mod cancelled_commits;
mod durability;
mod error_chains;
mod fuzz;
mod lifetime;
mod lost_sessions;
mod on_begin;
mod reports;
mod roles;
mod servers_under_test;
mod session_changes;
mod streams;
mod support;
mod tenants;
mod timeout_settings;
mod timeouts;
mod without_xa;
