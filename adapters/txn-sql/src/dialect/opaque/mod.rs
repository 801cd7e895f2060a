//! For a driver that hides its settings and its error numbers, and prepares every query.

mod address;
mod mysql_errors;
mod queries;

pub use self::address::address;
pub use self::mysql_errors::{MYSQL_SET_UP, mysql_error};
pub use self::queries::{is_recurring, may_give_several_results, postgres_text};
