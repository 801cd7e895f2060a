//! Refusing what cannot be stored.

use txn_core::{Error, ErrorKind};

/// Checks a name or a key. The error does not quote it, since a key may be private.
pub fn check_name(what: impl std::fmt::Display, text: &str, limit: usize) -> Result<(), Error> {
    let fault = match text.len() {
        0 => "is empty".to_owned(),
        length if length > limit => format!("has {length} bytes"),
        _ if text.contains('\0') => "holds a NUL".to_owned(),
        _ => return Ok(()),
    };
    Err(misuse(format!(
        "{what} {fault}; use 1 to {limit} bytes, with no NUL"
    )))
}

/// The error for a wrong call.
pub fn misuse(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::Misuse, message)
}
