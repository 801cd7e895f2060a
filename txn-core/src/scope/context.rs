//! What the ambient state is made of, as plain values.

use std::any::Any;
use std::sync::Arc;

use crate::observer;
use crate::state::{Header, LevelId, Phase, ROOT, Shared, Transaction};
use crate::support::{Error, Mode, Options, Site};

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u16)]
pub(crate) enum Role {
    /// In no scope at all.
    Outside,
    /// In a scope that runs without a transaction.
    Without,
    Root,
    Joined,
    Nested,
}

/// What the body has said with `set_complete` or `set_abort`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum ManualVote {
    None,
    Complete,
    Abort,
}

/// The innermost scope. It has no padding, which the compiler would copy in slow, odd pieces.
#[derive(Clone, Copy)]
pub(crate) struct Frame {
    pub site: Site,
    /// The id of the `TransactionScope` that owns this frame, or zero.
    pub guard: u32,
    /// The last connection lent to this scope or its callers.
    pub loan: u64,
    pub role: Role,
    pub vote: ManualVote,
    pub is_async: bool,
}

impl Frame {
    #[inline]
    pub const fn new(site: Site, role: Role, is_async: bool) -> Frame {
        Frame {
            site,
            guard: 0,
            loan: 0,
            role,
            vote: ManualVote::None,
            is_async,
        }
    }
}

/// The ambient state while it is not on a thread.
pub(crate) struct Context {
    pub header: Header,
    pub frame: Frame,
    pub shared: Option<Arc<Shared>>,
    /// Why the scope is about to fail, where the driver's own error cannot say.
    pub explanation: Option<Error>,
}

impl Context {
    #[inline]
    pub const fn new(header: Header, frame: Frame) -> Context {
        Context {
            header,
            frame,
            shared: None,
            explanation: None,
        }
    }

    /// Outside any transaction, on behalf of the scope at `site`.
    pub const fn without(site: Site) -> Context {
        Context::new(Header::NONE, Frame::new(site, Role::Without, false))
    }

    /// Inside an existing transaction, as a scope that has joined it.
    pub fn joined(transaction: Transaction, is_async: bool) -> Context {
        Context {
            header: Header {
                level: transaction.level,
                ..transaction.shared.header
            },
            frame: Frame::new(transaction.site, Role::Joined, is_async),
            shared: Some(transaction.shared),
            explanation: None,
        }
    }

    /// Where all transactional work fails with `error`.
    pub fn dead_end(site: Site, error: Error) -> Context {
        let header = Header::begin(&Options::new(Mode::Required, site), false);
        let shared = Shared::new(header, observer::doomed);
        shared.update(|state| {
            state.doom(ROOT, &error);
            state.halted = Some(error);
            shared.advance(state, Phase::RolledBack);
        });
        Context {
            shared: Some(Arc::new(shared)),
            ..Context::new(header, Frame::new(site, Role::Outside, true))
        }
    }
}

/// The part of the ambient state that a scope swaps: its caller's while it runs, and its own
/// between two polls.
pub(crate) enum Saved {
    Context(Context),
    /// Only its place in the transaction that it shares with its caller.
    Place(Place),
}

pub(crate) struct Place {
    pub serial: u64,
    pub level: LevelId,
    pub frame: Frame,
}

impl Saved {
    /// A caller's place. Its serial is noted only if the scope comes to wait.
    #[inline]
    pub const fn place(frame: Frame, level: LevelId) -> Saved {
        Saved::Place(Place {
            serial: 0,
            level,
            frame,
        })
    }

    pub fn frame(&self) -> Frame {
        match self {
            Saved::Context(Context { frame, .. }) | Saved::Place(Place { frame, .. }) => *frame,
        }
    }
}

/// The provided values that are in force at some point, innermost first.
#[derive(Clone, Default)]
pub(crate) struct Locals(pub Option<Arc<(Box<dyn Any + Send + Sync>, Locals)>>);
