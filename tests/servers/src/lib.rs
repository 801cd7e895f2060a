//! Real database servers for tests.
//!
//! Most tests make a database of their own on a shared server: see [`shared_url`], [`unique_name`]
//! and [`with_database`]. One that crashes or configures a server starts its own [`Server`]. One
//! that counts round trips or breaks the network puts a [`Proxy`] in front of either. A [`Pooler`] and a
//! [`restricted_login`] make either look as it does in production.
//!
//! `TXN_POSTGRES_BIN` names a directory of PostgreSQL's programs to use instead of the installed ones.
//! `TXN_MYSQL_BIN` names that of MySQL's, for the tests that have `mysql_itself` in their names.
//!
//! Everything here blocks, and panics when it cannot do what was asked.

mod client;
mod kind;
mod login;
mod proxy;
#[cfg(unix)]
mod server;
mod shared;
mod url;

pub use kind::{Kind, mysql_stands_in};
pub use login::{admit, restricted_login};
pub use proxy::Proxy;
#[cfg(unix)]
pub use server::{Broker, Pooler, Server};
pub use shared::{shared_url, unique_name};
pub use url::with_database;
