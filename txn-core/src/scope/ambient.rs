//! The one thread-local: which transaction and scope the running code is in.
//!
//! A sync scope swaps its own state in for the length of the call, an async scope for each poll.

use std::cell::{Cell, RefCell};
use std::mem::{ManuallyDrop, replace, swap};
use std::sync::Arc;

use smallvec::{Array, SmallVec};

use super::context::{Context, Frame, Locals, Place, Role, Saved};
use crate::observer;
use crate::state::{Header, ROOT, Shared, Timeout, Transaction};
use crate::support::{Error, ErrorKind, Setting, Site, report};

pub(crate) struct Ambient {
    pub header: Cell<Header>,
    pub frame: Cell<Frame>,
    pub shared: RefCell<Option<Arc<Shared>>>,
    pub explanation: RefCell<Option<Error>>,
    /// Serials of the transactions that wait for the running code, outermost first.
    pub suspended: RefCell<SmallVec<[u64; 8]>>,
    pub locals: RefCell<Locals>,
    pub guards: RefCell<SmallVec<[Guard; 4]>>,
    pub last_guard: Cell<u32>,
}

/// The scope behind a `TransactionScope`. That can be dropped at any time or never, so its scope
/// lives here, where whoever finds it out of place can roll it back.
pub(crate) struct Guard {
    pub id: u32,
    pub site: Site,
    pub saved: Saved,
    pub timeout: Option<Box<Timeout>>,
    /// It was dropped while a closure or future that was opened inside it was still running.
    pub is_abandoned: bool,
    /// Rolls back the innermost guard, for the reason given.
    pub roll_back: fn(&Ambient, Option<Error>),
    #[cfg(feature = "tokio")]
    pub task: Option<tokio::task::Id>,
}

thread_local! {
    // With no destructor, access needs no check and still works while the thread is exiting.
    static AMBIENT: ManuallyDrop<Ambient> = const {
        ManuallyDrop::new(Ambient {
            header: Cell::new(Header::NONE),
            frame: Cell::new(Frame::new(Site::NOWHERE, Role::Outside, false)),
            shared: RefCell::new(None),
            explanation: RefCell::new(None),
            suspended: RefCell::new(SmallVec::new_const()),
            locals: RefCell::new(Locals(None)),
            guards: RefCell::new(SmallVec::new_const()),
            last_guard: Cell::new(0),
        })
    };
}

#[cfg_attr(not(debug_assertions), inline(always))]
pub(crate) fn with<R>(f: impl FnOnce(&Ambient) -> R) -> R {
    // `LocalKey::with` is not always inlined.
    (AMBIENT.try_with(|ambient| f(ambient))).unwrap_or_else(|_| unreachable!("it is never dropped"))
}

/// Pops a stack of the thread-local, which is never dropped and so must not keep an allocation.
#[inline]
pub(super) fn pop<A: Array>(stack: &RefCell<SmallVec<A>>) -> Option<A::Item> {
    let mut stack = stack.borrow_mut();
    let top = stack.pop();
    if stack.is_empty() && stack.spilled() {
        stack.shrink_to_fit();
    }
    top
}

impl Ambient {
    #[inline]
    pub fn in_transaction(&self) -> bool {
        self.header.get().serial != 0 && !self.belongs_to_another_task()
    }

    /// Whether the frame is that of a guard which another task holds across an await.
    #[inline]
    pub fn belongs_to_another_task(&self) -> bool {
        #[cfg(feature = "tokio")]
        if self.frame.get().guard != 0 {
            return self.guards.borrow().last().map(|top| top.task) != Some(tokio::task::try_id());
        }
        false
    }

    #[inline]
    pub fn is_shared(&self) -> bool {
        self.shared.borrow().is_some()
    }

    #[inline]
    pub fn is_sealed(&self) -> bool {
        (self.shared.borrow().as_ref()).is_some_and(|shared| shared.is_sealed())
    }

    #[inline]
    pub fn has_explanation(&self) -> bool {
        self.explanation.borrow().is_some()
    }

    /// The current transaction's shared state, made on first use. There must be a transaction.
    pub fn share(&self) -> Arc<Shared> {
        let make = || Arc::new(Shared::new(self.header.get(), observer::doomed));
        Arc::clone(self.shared.borrow_mut().get_or_insert_with(make))
    }

    /// A handle to the current transaction, as seen from the current scope. There must be one.
    #[inline]
    pub fn transaction(&self) -> Transaction {
        Transaction::new(self.share(), self.header.get().level, self.frame.get().site)
    }

    #[inline]
    pub fn update_header(&self, change: impl FnOnce(&mut Header)) {
        let mut header = self.header.get();
        change(&mut header);
        self.header.set(header);
    }

    #[inline]
    pub fn update_frame(&self, change: impl FnOnce(&mut Frame)) {
        let mut frame = self.frame.get();
        change(&mut frame);
        self.frame.set(frame);
    }

    /// Makes `context` current and leaves the displaced one in its place.
    #[inline]
    pub fn switch_in(&self, context: &mut Context) {
        self.swap(context);
        if context.header.serial != 0 {
            self.suspended.borrow_mut().push(context.header.serial);
        }
        self.if_observed(observer::enter);
    }

    /// Undoes [`switch_in`](Self::switch_in).
    #[inline]
    pub fn switch_out(&self, context: &mut Context) {
        self.if_observed(observer::exit);
        if context.header.serial != 0 {
            pop(&self.suspended);
        }
        self.swap(context);
    }

    /// Changes the place in the current transaction, and leaves the old one in the argument.
    #[inline]
    pub fn swap_place(&self, Place { frame, level, .. }: &mut Place) {
        *frame = self.frame.replace(*frame);
        if *level != self.header.get().level {
            self.update_header(|header| header.level = replace(level, header.level));
        }
    }

    /// Turns the current context, a transaction's, into one with none.
    pub fn step_out_of_transaction(&self) {
        self.if_observed(observer::exit);
        self.header.set(Header::NONE);
        self.update_frame(|frame| *frame = Frame::new(frame.site, Role::Without, false));
        self.shared.take();
    }

    #[inline]
    fn swap(&self, context: &mut Context) {
        context.header = self.header.replace(context.header);
        context.frame = self.frame.replace(context.frame);
        swap(&mut context.shared, &mut self.shared.borrow_mut());
        swap(&mut context.explanation, &mut self.explanation.borrow_mut());
    }

    #[inline]
    fn if_observed(&self, tell: fn(&Shared)) {
        let is_observed = |it: &&Arc<Shared>| it.observation.get().is_some();
        let observed = self.shared.borrow().as_ref().filter(is_observed).cloned();
        observed.inspect(|shared| tell(shared));
    }

    /// Rolls back the guards that the current closure or future has left open, and gives the error
    /// for it. `complaint` continues a sentence about the innermost.
    #[inline]
    pub fn unwind_guards(&self, complaint: &str) -> Option<Error> {
        #[cold]
        fn unwind(ambient: &Ambient, complaint: &str) -> Error {
            let site = ambient.frame.get().site;
            let error = Error::new(ErrorKind::Misuse, format!("{site} {complaint}"));
            ambient.roll_back_guards(|_| true, Some(&error));
            error
        }
        (self.frame.get().guard != 0).then(|| unwind(self, complaint))
    }

    /// Rolls back a guard that a hook or participant left open, and dooms the transaction for it.
    #[inline]
    pub fn doom_for_open_guards(&self) {
        if let Some(error) = self.unwind_guards(LEFT_OPEN) {
            report(&error);
            if self.in_transaction() {
                self.share().doom(ROOT, error);
            }
        }
    }

    /// Rolls back the guards that were dropped while a scope inside them was running.
    #[inline]
    pub fn end_abandoned_guards(&self) {
        if self.frame.get().guard != 0 {
            self.roll_back_guards(|guard| guard.is_abandoned, None);
        }
    }

    fn roll_back_guards(&self, picks: fn(&Guard) -> bool, fault: Option<&Error>) {
        let picked = |it: &Guard| picks(it).then_some(it.roll_back);
        let next = || self.guards.borrow().last().and_then(picked);
        while self.frame.get().guard != 0
            && let Some(roll_back) = next()
        {
            roll_back(self, fault.cloned());
        }
    }
}

pub(super) const LEFT_OPEN: &str = "was still open when the scope around it ended, so both were \
    rolled back; complete or drop the `TransactionScope` first";

/// Runs `body` with `context` current, and with `waiting` counted as suspended.
pub(super) fn within<R>(context: &mut Context, waiting: &[u64], body: impl FnOnce() -> R) -> R {
    struct Restore<'a>(&'a mut Context, usize);

    impl Drop for Restore<'_> {
        fn drop(&mut self) {
            with(|ambient| {
                ambient.doom_for_open_guards();
                (0..self.1).for_each(|_| _ = pop(&ambient.suspended));
                ambient.switch_out(self.0);
                ambient.end_abandoned_guards();
            });
        }
    }

    with(|ambient| {
        ambient.switch_in(context);
        if !waiting.is_empty() {
            ambient.suspended.borrow_mut().extend_from_slice(waiting);
        }
    });
    let _restore = Restore(context, waiting.len());
    body()
}

impl Setting for Context {
    fn enter<R>(&mut self, body: impl FnOnce() -> R) -> R {
        within(self, &[], body)
    }
}
