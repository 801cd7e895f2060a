//! The two common scopes, with no more work than they need: one that joins, and a root that
//! suspends nothing. As soon as anything else turns up, it becomes an [`Entered`].
//!
//! An optimized build inlines this into each annotated function, where the options are constants.
//! Each access to the thread-local is a call of its own, because a larger closure is not inlined.

use super::ambient::{Ambient, with};
use super::context::{Context, Frame, ManualVote, Role, Saved};
use super::ending::end_root;
use super::entered::Entered;
use super::verdict::Verdict;
use super::vote::Exit;
use crate::observer;
use crate::state::{Header, LevelId};
use crate::support::Mode::{Mandatory, Nested, Required, RequiresNew, Supported};
use crate::support::{Options, block_on, default_timeout};

#[derive(Clone, Copy)]
pub(super) struct Quick {
    caller: Frame,
    level: LevelId,
    is_root: bool,
}

impl Quick {
    /// Changes nothing if it gives `None`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn enter(options: &Options, is_async: bool) -> Option<Quick> {
        let caller = with(|ambient| ambient.frame.get());
        let is_plain = options.timeout.is_none() && !options.manual && options.recorder.is_none();
        if !is_plain || caller.guard != 0 {
            return None;
        }
        let is_root = with(|ambient| ambient.header.get().serial) == 0;
        let level = with(|ambient| ambient.header.get().level);
        if is_root {
            let begins = matches!(options.mode, Required | RequiresNew | Nested);
            let is_attended = || observer::is_watching() || default_timeout().is_some();
            if !begins || with(Ambient::has_explanation) || is_attended() {
                return None;
            }
            let header = Header::begin(options, is_async);
            with(|ambient| ambient.header.set(header));
        } else {
            let joins = matches!(options.mode, Required | Supported | Mandatory);
            let is_sealed = || with(Ambient::is_shared) && with(Ambient::is_sealed);
            let needs_checks = options.isolation.is_some() || is_async && !caller.is_async;
            if !joins || needs_checks || is_sealed() {
                return None;
            }
        }
        let role = if is_root { Role::Root } else { Role::Joined };
        let frame = Frame {
            loan: caller.loan,
            ..Frame::new(options.site, role, is_async)
        };
        with(|ambient| ambient.frame.set(frame));
        Some(Quick {
            caller,
            level,
            is_root,
        })
    }

    /// Ends the scope if it succeeded and has nothing to commit. Changes nothing otherwise.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn leave(&self, exit: Exit) -> bool {
        let own = with(|ambient| ambient.frame.get());
        if exit != Exit::Ok || own.guard != 0 || own.vote == ManualVote::Abort {
            return false;
        }
        if self.is_root {
            let Header { depth, parked, .. } = with(|ambient| ambient.header.get());
            let is_in_use = with(Ambient::is_shared) || depth != 0 || parked[0] != 0;
            if is_in_use || with(Ambient::has_explanation) {
                return false;
            }
            with(|ambient| ambient.header.set(Header::NONE));
        }
        with(|ambient| ambient.frame.set(self.caller));
        true
    }

    /// Commits a sync root that has succeeded, without leaving it and coming back. Changes nothing
    /// if it gives `None`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn commit(&self, exit: Exit) -> Option<Verdict> {
        let verdict = (self.is_root && exit == Exit::Ok).then(commit_in_place)??;
        with(|ambient| ambient.frame.set(self.caller));
        Some(verdict)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn into_entered(self) -> Entered {
        let saved = match self.is_root {
            true => Saved::Context(Context::new(Header::NONE, self.caller)),
            false => Saved::place(self.caller, self.level),
        };
        Entered::new(saved, None)
    }
}

fn commit_in_place() -> Option<Verdict> {
    with(|ambient| {
        let own = ambient.frame.get();
        if own.guard != 0 || own.vote == ManualVote::Abort {
            return None;
        }
        let shared = ambient.share();
        // Its vote is cast, so a hook's `set_abort` must doom it.
        ambient.update_frame(|frame| frame.role = Role::Joined);
        let result = block_on(end_root(&shared, true));
        ambient.doom_for_open_guards();
        ambient.explanation.take();
        let failed = |error| Verdict::rolled_back(&shared, Some(error));
        Some(result.map_or_else(failed, |()| Verdict::STANDS))
    })
}
