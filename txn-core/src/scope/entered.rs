//! Entering and leaving a scope: the mode table, and the scope's hold on the ambient state.

use std::sync::OnceLock;

use super::ambient::{Ambient, LEFT_OPEN};
use super::context::{Context, Frame, ManualVote, Role, Saved};
use super::ending::{Ending, Left};
use super::verdict::Verdict;
use super::vote::Exit;
use crate::observer;
use crate::state::{Header, LevelId, Timeout};
use crate::support::{Error, Mode, Options, errors};

/// Set by the first recording factory. Called inside each of its scopes, as that opens.
pub(crate) static RECORD: OnceLock<fn(&Options)> = OnceLock::new();

#[inline]
pub(super) fn record(options: &Options) {
    if let Some(record) = options.recorder.and_then(|_| RECORD.get()) {
        record(options);
    }
}

/// A scope whose body has started.
pub(super) struct Entered {
    pub saved: Saved,
    pub timeout: Option<Box<Timeout>>,
    /// Whether it is counted among its level's unfinished futures.
    is_counted: bool,
    manual: bool,
}

impl Entered {
    pub fn enter(ambient: &Ambient, options: &Options, is_async: bool) -> Result<Entered, Error> {
        let site = options.site;
        let role = match (options.mode, ambient.in_transaction()) {
            (Mode::Required | Mode::Supported | Mode::Mandatory, true) => Role::Joined,
            (Mode::Nested, true) => Role::Nested,
            (Mode::Required | Mode::Nested, false) | (Mode::RequiresNew, _) => Role::Root,
            (Mode::Supported | Mode::Never, false) | (Mode::Suppress | Mode::Disabled, _) => {
                Role::Without
            }
            (Mode::Mandatory, false) => return Err(errors::mandatory(site)),
            (Mode::Never, true) => return Err(errors::never(site, ambient.header.get().root)),
        };
        if role == Role::Without && options.timeout.is_some() {
            return Err(errors::nothing_to_time(site));
        }
        let frame = Frame {
            loan: ambient.frame.get().loan,
            ..Frame::new(options.site, role, is_async)
        };
        let saved = if matches!(role, Role::Root | Role::Without) {
            let header = match role {
                Role::Root => Header::begin(options, is_async),
                _ => Header::NONE,
            };
            let mut context = Context::new(header, frame);
            ambient.switch_in(&mut context);
            if role == Role::Root && options.is_observed && observer::is_watching() {
                observer::begin(&ambient.share(), options.mode);
                observer::enter(&ambient.share());
            }
            Saved::Context(context)
        } else {
            check_can_join(ambient, options, is_async)?;
            let level = ambient.header.get().level;
            if role == Role::Nested {
                open_level(ambient)?;
            }
            Saved::place(ambient.frame.replace(frame), level)
        };
        let limit = options.limit(role == Role::Root);
        let timeout = limit.map(|limit| Timeout::start(ambient.transaction(), limit));
        record(options);
        Ok(Entered {
            manual: options.manual && role != Role::Without,
            ..Entered::new(saved, timeout)
        })
    }

    /// A scope that is current already, and has displaced `saved`.
    #[inline]
    pub fn new(saved: Saved, timeout: Option<Box<Timeout>>) -> Entered {
        Entered {
            saved,
            timeout,
            is_counted: false,
            manual: false,
        }
    }

    /// Steps aside between two polls.
    pub fn park(&mut self, ambient: &Ambient) {
        let place = match &mut self.saved {
            Saved::Context(context) => return ambient.switch_out(context),
            Saved::Place(place) => place,
        };
        if !self.is_counted && ambient.frame.get().role == Role::Joined {
            self.is_counted = true;
            count_parked(ambient, 1);
        }
        place.serial = ambient.header.get().serial;
        ambient.swap_place(place);
        // With a handle to its transaction, the future can go on wherever it is polled next.
        if ambient.is_shared() {
            let mut own = Context::joined(ambient.transaction(), place.frame.is_async);
            (own.frame, own.header.level) = (place.frame, place.level);
            self.saved = Saved::Context(own);
        }
    }

    /// Becomes current again. Fails if the future was moved away from a transaction that it has
    /// no handle to; that transaction still counts it as unfinished, and so cannot commit.
    pub fn resume(&mut self, ambient: &Ambient) -> Result<(), Error> {
        match &mut self.saved {
            Saved::Context(context) => ambient.switch_in(context),
            Saved::Place(place) if place.serial == ambient.header.get().serial => {
                ambient.swap_place(place);
            }
            Saved::Place(place) => return Err(errors::moved(place.frame.site)),
        }
        Ok(())
    }

    /// Casts the scope's vote and restores the caller's state. A `fault` fails the scope whatever
    /// its body did.
    pub fn leave(self, ambient: &Ambient, exit: Exit, fault: Option<Error>) -> Left {
        let fault = ambient.unwind_guards(LEFT_OPEN).or(fault);
        let left = self.vote(ambient, exit, fault);
        ambient.end_abandoned_guards();
        left
    }

    /// The scope's own frame must be the current one.
    pub fn vote(mut self, ambient: &Ambient, exit: Exit, fault: Option<Error>) -> Left {
        let frame = ambient.frame.get();
        let is_silent = self.manual && exit == Exit::Ok && frame.vote == ManualVote::None;
        let mut fault = (self.timeout.as_ref().and_then(|own| own.expiry()))
            .or(fault)
            .or_else(|| is_silent.then(|| errors::no_vote(frame.site)));
        let failure = fault.as_ref().map_or(exit.failure(), |_| Some("failed"));
        let mut ending = None;
        match frame.role {
            Role::Joined => {
                // `set_abort` has doomed the transaction already.
                if let Some(deed) = failure {
                    let doom = match (&fault, exit) {
                        (None, Exit::Err | Exit::Panicked) => {
                            Error::doomed_without_cause(frame.site, deed)
                        }
                        _ => Error::doomed(frame.site, deed, fault.clone().map(Into::into)),
                    };
                    ambient.share().doom(ambient.header.get().level, doom);
                }
                if self.is_counted {
                    count_parked(ambient, -1);
                }
            }
            Role::Root | Role::Nested if !holds_nothing(ambient) => {
                ending = Some(ambient.transaction());
            }
            Role::Nested => ambient.update_header(|header| header.depth -= 1),
            Role::Root | Role::Without | Role::Outside => {}
        }
        match &mut self.saved {
            Saved::Place(place) => ambient.swap_place(place),
            Saved::Context(context) => {
                ambient.switch_out(context);
                if exit == Exit::Err {
                    fault = fault.or(context.explanation.take());
                }
            }
        }
        match ending {
            Some(scope) => Left::Ending(Ending {
                scope,
                is_async: frame.is_async,
                wants_commit: failure.is_none() && frame.vote != ManualVote::Abort,
                fault,
                timeout: self.timeout,
            }),
            None => Left::Done(Verdict::new(fault)),
        }
    }
}

/// Whether the current level has no work, and no unfinished scope inside it.
#[inline]
fn holds_nothing(ambient: &Ambient) -> bool {
    let Header { level, parked, .. } = ambient.header.get();
    is_innermost_unshared(ambient) && parked.get(level as usize).is_none_or(|&count| count == 0)
}

#[inline]
fn is_innermost_unshared(ambient: &Ambient) -> bool {
    let Header { level, depth, .. } = ambient.header.get();
    !ambient.is_shared() && level == LevelId::from(depth)
}

#[inline]
pub(super) fn check_can_join(ambient: &Ambient, it: &Options, is_async: bool) -> Result<(), Error> {
    let Header {
        root, isolation, ..
    } = ambient.header.get();
    if is_async && !ambient.frame.get().is_async {
        return Err(errors::async_under_sync(it.site, ambient.frame.get().site));
    } else if let Some(wanted) = it.isolation.filter(|&it| !isolation.satisfies(it)) {
        return Err(errors::too_weak(it.site, wanted, root, isolation));
    }
    match &*ambient.shared.borrow() {
        Some(shared) if shared.is_sealed() => Err(shared.ended(&shared.state())),
        _ => Ok(()),
    }
}

fn open_level(ambient: &Ambient) -> Result<(), Error> {
    let Header { level, depth, .. } = ambient.header.get();
    let (level, depth) = match depth.checked_add(1) {
        Some(deeper) if is_innermost_unshared(ambient) => (deeper.into(), deeper),
        _ => (ambient.share().open_level(level)?, depth),
    };
    ambient.update_header(|header| (header.level, header.depth) = (level, depth));
    Ok(())
}

fn count_parked(ambient: &Ambient, change: i8) {
    let mut header = ambient.header.get();
    if !ambient.is_shared()
        && let Some(count) = header.parked.get_mut(header.level as usize)
        && let Some(changed) = count.checked_add_signed(change)
    {
        *count = changed;
        ambient.header.set(header);
    } else if let Some(level) = ambient.share().state().levels.get_mut(header.level) {
        level.parked = level.parked.saturating_add_signed(change.into());
    }
}
