//! A transaction starts as a plain value, and moves to the heap only when something needs that.

use super::level::{LevelId, ROOT};
use crate::support::{Isolation, Options, Site, id};

/// All there is to a transaction that nothing has enlisted in.
#[derive(Clone, Copy)]
pub(crate) struct Header {
    /// Zero outside a transaction.
    pub serial: u64,
    pub root: Site,
    /// The innermost `nested` scope around the running code.
    pub level: LevelId,
    /// The number of open `nested` scopes. `Shared` takes over the count.
    pub depth: u8,
    /// Joined futures that wait to be polled again, by level. `Shared` takes over the counts,
    /// at the latest when one does not fit.
    pub parked: [u8; 3],
    pub attempt: u32,
    pub isolation: Isolation,
    pub isolation_is_explicit: bool,
    pub read_only: bool,
    pub is_async: bool,
}

impl Header {
    pub const NONE: Header = Header {
        serial: 0,
        root: Site::NOWHERE,
        level: ROOT,
        depth: 0,
        parked: [0; 3],
        attempt: 0,
        isolation: Isolation::Unspecified,
        isolation_is_explicit: false,
        read_only: false,
        is_async: false,
    };

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn begin(options: &Options, is_async: bool) -> Header {
        Header {
            serial: id::next_serial(),
            root: options.site,
            attempt: options.attempt,
            isolation: options.isolation.unwrap_or_else(Isolation::process_default),
            isolation_is_explicit: options.isolation.is_some(),
            read_only: options.read_only,
            is_async,
            ..Header::NONE
        }
    }
}
