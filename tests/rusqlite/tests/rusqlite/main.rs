//! What is particular to rusqlite, seen from a second connection to a real file.

mod fixture;
mod guards;
mod handles;
mod locks;
mod on_begin;
mod scopes;
