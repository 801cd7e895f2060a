//! One timer thread, started on first use, so that timeouts work on any executor or none.

use std::collections::BTreeMap;
use std::future::Future;
use std::pin::Pin;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use super::lock;
use super::panic::contain;
use super::report::report_failure;

type Key = (Instant, u64);

struct Schedule {
    alarms: BTreeMap<Key, Box<dyn FnOnce() + Send>>,
    next: u64,
    running: bool,
    /// When the thread will look again by itself. Later alarms need not wake it.
    next_look: Option<Instant>,
}

static SCHEDULE: Mutex<Schedule> = Mutex::new(Schedule {
    alarms: BTreeMap::new(),
    next: 0,
    running: false,
    next_look: None,
});
static EARLIER_ALARM: Condvar = Condvar::new();

/// `delay` from now, or a time that never comes if that does not fit an `Instant`.
pub(crate) fn deadline_after(delay: Duration) -> Instant {
    const CENTURY: Duration = Duration::from_secs(100 * 365 * 24 * 3600);
    Instant::now() + delay.min(CENTURY)
}

/// A call that is scheduled for later. Dropping it cancels the call.
#[derive(Debug)]
#[must_use = "dropping an alarm cancels it"]
pub struct Alarm(Key);

impl Alarm {
    /// Calls `ring` on the timer thread at the given time. It must not block.
    pub fn at(when: Instant, ring: impl FnOnce() + Send + 'static) -> Alarm {
        let mut schedule = lock(&SCHEDULE);
        schedule.next += 1;
        let key = (when, schedule.next);
        schedule.alarms.insert(key, Box::new(ring));
        if !schedule.running {
            let thread = std::thread::Builder::new().name("txn-timer".into());
            let spawned = thread.spawn(ring_alarms);
            schedule.running = spawned.is_ok();
            drop(schedule);
            let what = "could not start the timer thread, so timeouts will be late";
            report_failure(spawned, what);
        } else if schedule.next_look.is_none_or(|look| when < look) {
            schedule.next_look = Some(when);
            EARLIER_ALARM.notify_one();
        }
        Alarm(key)
    }
}

impl Drop for Alarm {
    fn drop(&mut self) {
        // Dropped after the lock is released, since the closure may own another alarm.
        let _cancelled = lock(&SCHEDULE).alarms.remove(&self.0);
    }
}

fn ring_alarms() {
    const IDLE: Duration = Duration::from_secs(3600);
    let mut schedule = lock(&SCHEDULE);
    loop {
        let now = Instant::now();
        let look = match schedule.alarms.first_entry() {
            Some(due) if due.key().0 <= now => {
                let ring = due.remove();
                drop(schedule);
                report_failure(contain(ring), "a timer call failed");
                schedule = lock(&SCHEDULE);
                continue;
            }
            Some(first) => first.key().0,
            None => (schedule.next_look.filter(|&look| look > now)).unwrap_or(now + IDLE),
        };
        schedule.next_look = Some(look);
        let waited = EARLIER_ALARM.wait_timeout(schedule, look - now);
        schedule = waited.unwrap_or_else(PoisonError::into_inner).0;
    }
}

/// A future that completes after a delay, on any executor.
#[derive(Debug)]
#[must_use = "futures do nothing unless polled"]
pub struct Sleep {
    until: Instant,
    armed: Option<(Alarm, Arc<Mutex<Waker>>)>,
}

/// Waits for `delay`. No timer is set until the future is polled.
pub fn sleep(delay: Duration) -> Sleep {
    Sleep {
        until: deadline_after(delay),
        armed: None,
    }
}

impl Future for Sleep {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        // The waker is stored before the clock is read, so that an alarm in between is not lost.
        if let Some((_, waker)) = &self.armed {
            lock(waker).clone_from(cx.waker());
        }
        if Instant::now() >= self.until {
            return Poll::Ready(());
        }
        if self.armed.is_none() {
            let waker = Arc::new(Mutex::new(cx.waker().clone()));
            let stored = Arc::clone(&waker);
            let alarm = Alarm::at(self.until, move || {
                let waker = lock(&stored).clone();
                waker.wake();
            });
            self.armed = Some((alarm, waker));
        }
        Poll::Pending
    }
}
