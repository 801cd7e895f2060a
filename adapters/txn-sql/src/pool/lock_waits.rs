//! One look at who waits for whom on a server.

use std::ops::Range;
use std::time::{Duration, Instant};

use crate::dialect::{Mark, Row};

/// InnoDB refreshes its lock tables only after 100 ms in which nobody has read them.
pub(crate) const INTERVAL: Duration = Duration::from_millis(150);

pub(crate) struct Waits {
    /// The server looked at some moment in this range.
    seen: Range<Instant>,
    waits: Vec<Wait>,
}

struct Wait {
    waiter: Mark,
    blocker: Mark,
    /// If not, the blocker is one of several that may hold the lock.
    is_sure: bool,
    /// The ages of the blocker's transaction and of the waiter's, if the server says.
    ages: [Option<Duration>; 2],
}

impl Waits {
    /// From the rows of a query that was sent at `asked`.
    pub fn read(asked: Instant, rows: &[Row]) -> Waits {
        let wait = |row: &Row| {
            let [waiter, blocker, sureness, ages @ ..] = &row[..] else {
                return None;
            };
            Some(Wait {
                waiter: waiter.parse().ok()?,
                blocker: blocker.parse().ok()?,
                is_sure: sureness == "sure",
                ages: [0, 1].map(|at| ages.get(at)?.parse().ok().map(Duration::from_micros)),
            })
        };
        Waits {
            seen: asked..Instant::now(),
            waits: rows.iter().filter_map(wait).collect(),
        }
    }

    pub fn is_recent(&self) -> bool {
        self.seen.end.elapsed() < INTERVAL
    }

    pub fn has_waiter(&self, mark: Mark) -> bool {
        self.waits.iter().any(|wait| wait.waiter == mark)
    }

    /// Pairs of a waiter and its blocker. Of several candidates, it is enough that all are `callers`.
    pub fn sure_pairs(&self, callers: &[Mark]) -> Vec<(Mark, Mark)> {
        let holds = |wait: &&Wait| {
            let mut rivals =
                (self.waits.iter()).filter(|it| it.waiter == wait.waiter && !it.is_sure);
            let is_as_good = |it: &Wait| {
                it.blocker == wait.blocker
                    || callers.contains(&it.blocker) && callers.contains(&wait.blocker)
            };
            wait.is_sure || rivals.all(is_as_good)
        };
        let pairs = self.waits.iter().filter(holds);
        pairs.map(|wait| (wait.waiter, wait.blocker)).collect()
    }

    /// Whether `blocker` is in a transaction that may have begun in `range`.
    pub fn began_in(&self, blocker: Mark, range: &Range<Instant>) -> bool {
        (self.waits.iter()).any(|it| it.blocker == blocker && self.fits(it.ages[0], range))
    }

    /// Whether a transaction that may have begun in `range` is waiting.
    pub fn has_waiter_from(&self, range: &Range<Instant>) -> bool {
        self.waits.iter().any(|it| self.fits(it.ages[1], range))
    }

    fn fits(&self, age: Option<Duration>, range: &Range<Instant>) -> bool {
        let least = self.seen.start.saturating_duration_since(range.end);
        let most = self.seen.end.saturating_duration_since(range.start);
        age.is_some_and(|age| {
            // For clocks that run apart.
            let slack = Duration::from_millis(1) + age / 2000;
            least <= age + slack && age <= most + slack
        })
    }
}
