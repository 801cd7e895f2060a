//! What a message is, and what its handler can know of it.

use serde::Serialize;
use serde::de::DeserializeOwned;
use txn_core::adapter::provided;
use txn_core::{Error, ErrorKind};

pub(crate) const NAME_LIMIT: usize = 100;
pub(crate) const KEY_LIMIT: usize = 255;

/// Something to do after a commit. It is stored as JSON, so a later version of your program must
/// be able to read what an earlier one sent.
pub trait Message: Serialize + DeserializeOwned + 'static {
    /// Picks the handler. It has 1 to 100 bytes, and no NUL.
    const NAME: &'static str;

    /// Messages of one outbox that have the same key are handled one at a time, in order, whatever
    /// their types. A key has 1 to 255 bytes, and no NUL.
    fn key(&self) -> Option<String> {
        None
    }
}

/// The attempt at a message that the calling handler is making.
#[derive(Clone, Copy, Debug)]
pub struct Delivery {
    pub(crate) id: i64,
    pub(crate) attempt: u32,
}

impl Delivery {
    /// `None` outside a handler and what it calls.
    pub fn current() -> Option<Delivery> {
        provided()
    }

    /// The same at each attempt, and given to no other message in this database. Pass it to outside
    /// systems, so that they can drop repeats.
    pub fn id(&self) -> i64 {
        self.id
    }

    /// The number of the attempt, from 1.
    pub fn attempt(&self) -> u32 {
        self.attempt
    }
}

/// Checks a name or a key. The error does not quote it, since a key may be private.
pub(crate) fn check(what: &str, text: &str, limit: usize) -> Result<(), Error> {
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

pub(crate) fn misuse(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::Misuse, message)
}
