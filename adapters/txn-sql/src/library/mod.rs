//! What libraries with tables of their own share, whatever the adapter: the outbox, and `once`.
//!
//! [`Schema`] finds or makes the tables, and gives [`Tables`], which sends statements to them.

mod call;
mod checks;
mod json;
mod schema;
mod tables;

pub use self::call::{Call, block_on_own_runtime, unless, where_it_is_made, within};
pub use self::checks::{check_name, misuse};
pub use self::json::to_json;
pub use self::schema::Schema;
pub use self::tables::{Format, Tables, field};
pub use crate::dialect::{Argument, padded};
pub use crate::support::Runtime;
