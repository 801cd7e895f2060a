//! Transaction ids, handed out with no shared counter on the hot path.

use std::cell::Cell;
use std::fmt;
use std::hash::{BuildHasher, RandomState};
use std::str::FromStr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::SystemTime;

use once_cell::sync::Lazy;

use super::{Error, errors};

/// Identifies a transaction among those of all processes. Displays as 26 letters and digits, and
/// parses from them.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct TransactionId(u128);

const DIGITS: &[u8; 32] = b"0123456789abcdefghijklmnopqrstuv";

impl TransactionId {
    pub(crate) fn local(serial: u64) -> TransactionId {
        static PROCESS: Lazy<u64> =
            Lazy::new(|| RandomState::new().hash_one((std::process::id(), SystemTime::now())));
        TransactionId(u128::from(*PROCESS) << 64 | u128::from(serial))
    }

    /// A byte that differs between transactions, for spreading them out in time.
    pub(crate) fn scatter(self) -> u8 {
        let folded = (self.0 >> 64) as u64 ^ self.0 as u64;
        (folded.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 56) as u8
    }
}

impl FromStr for TransactionId {
    type Err = Error;

    fn from_str(text: &str) -> Result<TransactionId, Error> {
        let id = u128::from_str_radix(text, 32).ok().map(TransactionId);
        (id.filter(|it| it.to_string() == text)).ok_or_else(|| errors::not_an_id(text))
    }
}

impl fmt::Display for TransactionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&base32(self.0, 26))
    }
}

crate::__debug!(TransactionId as Display);

pub(crate) fn base32(value: u128, width: u32) -> String {
    let digit = |place: u32| char::from(DIGITS[(value >> (5 * place)) as usize % 32]);
    (0..width).rev().map(digit).collect()
}

/// A number that no other transaction of this process has, never zero.
#[inline]
pub(crate) fn next_serial() -> u64 {
    const BLOCK: u64 = 1 << 20;
    static NEXT_BLOCK: AtomicU64 = AtomicU64::new(BLOCK);
    thread_local!(static NEXT: Cell<u64> = const { Cell::new(0) });

    let mut serial = NEXT.get();
    if serial.is_multiple_of(BLOCK) {
        serial = NEXT_BLOCK.fetch_add(BLOCK, Ordering::Relaxed);
    }
    NEXT.set(serial + 1);
    serial
}

/// A number that no earlier call returned, for things made far less often than transactions.
pub(crate) fn unique() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn serials_stay_unique_across_threads_and_blocks() {
        let take = || -> Vec<u64> { (0..1_100_000).map(|_| next_serial()).step_by(997).collect() };
        let (ours, theirs) = (take(), std::thread::spawn(take).join().unwrap());
        let all: HashSet<_> = ours.iter().chain(&theirs).collect();
        assert_eq!(all.len(), ours.len() + theirs.len());
        assert!(!all.contains(&0));
    }
}
