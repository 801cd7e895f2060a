//! What prepared transactions have reserved in one cell or map.

use std::collections::HashMap;

use super::Key;

/// Reads are reserved too. Otherwise a later commit could be published before one that must precede
/// it, and a reader could see the later without the earlier.
#[derive_where::derive_where(Default)]
pub(super) struct Reservations<K> {
    by_key: HashMap<K, Reservation>,
    written: usize,
    pub whole_readers: usize,
}

#[derive(PartialEq)]
enum Reservation {
    Readers(usize),
    Writer,
}

impl<K: Key> Reservations<K> {
    pub fn allow_write(&self, key: &K) -> bool {
        self.whole_readers == 0 && !self.by_key.contains_key(key)
    }

    pub fn allow_read(&self, key: &K) -> bool {
        self.by_key.get(key) != Some(&Reservation::Writer)
    }

    pub fn allow_whole_read(&self) -> bool {
        self.written == 0
    }

    /// The caller has checked that this is allowed.
    pub fn take(&mut self, key: &K, to_write: bool) {
        let it = self.by_key.entry(key.clone());
        let it = it.or_insert(Reservation::Readers(0));
        match it {
            Reservation::Readers(count) if !to_write => *count += 1,
            _ => {
                *it = Reservation::Writer;
                self.written += 1;
            }
        }
    }

    pub fn release(&mut self, key: &K) {
        if let Some(Reservation::Readers(count @ 2..)) = self.by_key.get_mut(key) {
            *count -= 1;
        } else if self.by_key.remove(key) == Some(Reservation::Writer) {
            self.written -= 1;
        }
    }
}
