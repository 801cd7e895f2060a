//! Keeping a transaction error findable inside a driver's.

use std::error::Error as StdError;
use std::fmt;

use txn_core::Error;

/// Shows a transaction error unchanged, and gives [`Error::as_source`] as its source.
///
/// `io::Error` and `Arc` leave their payload out of the chain of sources, and go on with the
/// payload's. With this around it, the chain still has an [`Error`] of the right kind.
///
/// ```
/// use txn_core::{Error, ErrorKind};
///
/// let wrapped = std::io::Error::other(txn_sql::Carrier(Error::new(ErrorKind::TimedOut, "too slow")));
/// assert_eq!(Error::find(&wrapped).map(Error::kind), Some(ErrorKind::TimedOut));
/// ```
#[derive(Debug)]
pub struct Carrier(pub Error);

impl fmt::Display for Carrier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl StdError for Carrier {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        Some(self.0.as_source())
    }
}
