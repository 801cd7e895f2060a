//! What a proxy's connections share: the record of traffic, and the faults that wait in it.

use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Fault {
    CutBefore,
    CutAfter,
    StallAfter,
    MuteAfter,
}

#[derive(Debug, Default)]
pub(super) struct Traffic {
    pub(super) connections: usize,
    pub(super) round_trips: usize,
    pub(super) sent: Vec<u8>,
    pub(super) garbled: Option<String>,
    pub(super) delayed: Option<(String, Duration)>,
    armed: Vec<(Fault, String)>,
}

impl Traffic {
    /// What to forward in place of `bytes`, and after how long.
    pub(super) fn distort(&mut self, bytes: &[u8]) -> (Vec<u8>, Duration) {
        let find = |bytes: &[u8], text: &str| {
            bytes
                .windows(text.len())
                .position(|it| it == text.as_bytes())
        };
        let delay = self
            .delayed
            .take_if(|(text, _)| find(bytes, text).is_some());
        let mut bytes = bytes.to_vec();
        while let Some((at, text)) =
            (self.garbled.as_ref()).and_then(|it| Some((find(&bytes, it)?, it)))
        {
            bytes[at..at + text.len()].fill(b')');
        }
        (bytes, delay.map(|it| it.1).unwrap_or_default())
    }

    pub(super) fn arm(&mut self, fault: Fault, text: &str) {
        assert!(!text.is_empty(), "a fault needs some text to wait for");
        self.armed.push((fault, text.to_owned()));
    }

    /// Adds `bytes` to a client's `turn`, and takes the oldest fault whose text they complete.
    pub(super) fn record(&mut self, turn: &mut Vec<u8>, bytes: &[u8]) -> Option<Fault> {
        let seen = turn.len();
        self.round_trips += usize::from(seen == 0);
        self.sent.extend(bytes);
        turn.extend(bytes);

        let index = self.armed.iter().position(|(_, text)| {
            // The text may have begun in an earlier packet.
            let fresh = &turn[seen.saturating_sub(text.len() - 1)..];
            fresh
                .windows(text.len())
                .any(|window| window == text.as_bytes())
        })?;
        Some(self.armed.remove(index).0)
    }
}
