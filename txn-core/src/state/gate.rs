//! A lock that its holder may take again.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, MutexGuard};

#[derive(Default)]
pub(crate) struct Gate {
    lock: Mutex<()>,
    holder: AtomicUsize,
}

pub(crate) struct GateGuard<'a> {
    holder: &'a AtomicUsize,
    _lock: MutexGuard<'a, ()>,
}

impl Gate {
    /// Gives `None` if this thread holds the gate already.
    pub fn hold(&self) -> Option<GateGuard<'_>> {
        thread_local!(static MARK: u8 = const { 0 });
        let this_thread = MARK.with(|mark| std::ptr::from_ref(mark).addr());
        // Relaxed is enough: only this thread ever stores its own mark.
        if self.holder.load(Ordering::Relaxed) == this_thread {
            return None;
        }
        let lock = crate::support::lock(&self.lock);
        self.holder.store(this_thread, Ordering::Relaxed);
        Some(GateGuard {
            holder: &self.holder,
            _lock: lock,
        })
    }
}

impl Drop for GateGuard<'_> {
    fn drop(&mut self) {
        self.holder.store(0, Ordering::Relaxed);
    }
}
