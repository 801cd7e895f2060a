//! The limits on a statement's time and lock waits that the server enforces by itself.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::dialect::{Dialect, ServerRules};

/// Leaves time for our own statements, which the server's limit applies to as well.
const SHORTEST_LIMIT: Duration = Duration::from_millis(100);
const REMEMBERED_TIMES: usize = 16;

/// What the server has been told. Each method that gives SQL takes it as sent.
#[derive(Default)]
pub(crate) struct Limits {
    /// Our limit on each statement's time, as last sent.
    time: Option<Duration>,
    /// The application's, once it is known. Zero is none.
    own_time: Option<Duration>,
    /// The latest settings that we sent, each with `own_time` as it was. A rollback can bring one back.
    sent_times: VecDeque<(Duration, Option<Duration>)>,
    pub waits_are_limited: bool,
    /// Statements that put the session back as it was.
    pub after_end: Vec<String>,
}

impl Limits {
    /// A setting that we did not send is the application's.
    pub fn note_shown_time(&mut self, shown: Duration) {
        if let Some((_, own)) = self.sent_times.iter().rfind(|it| it.0 == shown) {
            self.own_time = own.or(self.own_time);
        } else if self.own_time.replace(shown).is_none() && !shown.is_zero() {
            // `BEGIN` has set ours without knowing.
            self.forget_time();
        }
    }

    /// The server may have another limit than was last sent.
    pub fn forget_time(&mut self) {
        self.time = self.sent_times.back().map(|_| Duration::MAX);
    }

    /// The server has refused the last change.
    pub fn take_back_time(&mut self) {
        self.sent_times.pop_back();
        self.forget_time();
    }

    /// Whether [`limit_time`](Self::limit_time) has nothing to send.
    pub fn time_suits(&self, deadline: Option<Instant>) -> bool {
        match (self.time, deadline.map(limit_until)) {
            (Some(sent), Some(limit)) => (sent / 2..=sent).contains(&limit),
            (sent, limit) => sent == limit,
        }
    }

    /// Brings the limit in line with the deadline. It starts anew with each statement, so it is
    /// lowered whenever half of it has passed.
    pub fn limit_time(
        &mut self,
        server: &dyn ServerRules,
        deadline: Option<Instant>,
    ) -> Option<String> {
        (!self.time_suits(deadline)).then(|| self.time = deadline.map(limit_until))?;
        let own = self.own_time.filter(|it| !it.is_zero());
        let limit = self.time.into_iter().chain(own).min();
        let sql = server.limit_time(limit, self.sent_times.is_empty());
        if self.sent_times.len() == REMEMBERED_TIMES {
            self.sent_times.pop_front();
        }
        (self.sent_times).push_back((limit.unwrap_or_default(), self.own_time));
        Some(sql)
    }

    /// Takes back a limit that would outlast the transaction, and hurry its commit.
    pub fn lift_time(&mut self, dialect: Dialect) -> Option<String> {
        let server = dialect.server().filter(|it| !it.has().has_local_settings)?;
        self.limit_time(server, None)
    }

    /// `limit` is that of a promoted transaction.
    pub fn limit_waits(&mut self, server: &dyn ServerRules, limit: Duration) -> Option<String> {
        if std::mem::replace(&mut self.waits_are_limited, true) {
            return None;
        }
        let (statement, restore) = server.limit_lock_waits(limit);
        self.after_end.extend(restore);
        Some(statement)
    }

    /// The server has refused what [`limit_waits`](Self::limit_waits) gave.
    pub fn take_back_waits(&mut self) {
        self.waits_are_limited = false;
        self.after_end.pop();
    }
}

/// A little late, so that the deadline has passed here when the server stops the statement. It is
/// in whole milliseconds, as the server will show it.
fn limit_until(deadline: Instant) -> Duration {
    let limit = deadline.saturating_duration_since(Instant::now()) + SHORTEST_LIMIT;
    Duration::from_millis(limit.as_millis().min(i32::MAX as u128) as u64)
}
