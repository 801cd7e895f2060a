//! The limits on a statement's time and lock waits that the server enforces by itself.

use std::time::{Duration, Instant};

use crate::dialect::{Dialect, ServerRules, TimeLimit};

/// Leaves time for our own statements, which the server's limit applies to as well.
const SHORTEST_LIMIT: Duration = Duration::from_millis(100);

/// What the server has been told. Each method that gives SQL takes it as sent.
#[derive(Default)]
pub(crate) struct Limits {
    /// Our limit on each statement's time, as last sent.
    time: Option<Duration>,
    /// The application's, once it is known.
    own_time: Option<Duration>,
    has_changed_time: bool,
    pub waits_are_limited: bool,
    /// Statements that put the session back as it was.
    pub after_end: Vec<String>,
}

impl Limits {
    pub fn time_is_limited(&self) -> bool {
        self.time.is_some()
    }

    pub fn knows_own_time(&self) -> bool {
        self.own_time.is_some()
    }

    pub fn note_own_time(&mut self, own: Duration) {
        if self.own_time.is_none() {
            self.own_time = Some(own);
            // `BEGIN` has set ours without knowing.
            if !own.is_zero() {
                self.forget_time();
            }
        }
    }

    /// The server may have another limit than was last sent.
    pub fn forget_time(&mut self) {
        self.time = self.has_changed_time.then_some(Duration::MAX);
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
        if self.time_suits(deadline) {
            return None;
        }
        let limit = deadline.map(limit_until);
        self.time = limit;
        Some(server.limit_time(TimeLimit {
            limit,
            own: self.own_time.unwrap_or_default(),
            is_first: !std::mem::replace(&mut self.has_changed_time, true),
        }))
    }

    /// Takes back a limit that would outlast the transaction, and hurry its commit.
    pub fn lift_time(&mut self, dialect: Dialect) -> Option<String> {
        let server = dialect.server().filter(|it| !it.has_local_settings())?;
        self.limit_time(server, None)
    }

    /// `limit` is that of a promoted transaction.
    pub fn limit_waits(&mut self, server: &dyn ServerRules, limit: Duration) -> Option<String> {
        if std::mem::replace(&mut self.waits_are_limited, true) {
            return None;
        }
        let (statement, restore) = server.limit_lock_waits(limit);
        self.after_end.extend(restore.map(str::to_owned));
        Some(statement)
    }
}

/// A little late, so that the deadline has passed here when the server stops the statement.
fn limit_until(deadline: Instant) -> Duration {
    deadline.saturating_duration_since(Instant::now()) + SHORTEST_LIMIT
}
