//! A round's faults in order, shared by the threads that deliver them.

use std::sync::{Condvar, Mutex};

use fastrand::Rng;

use super::Fault;
use crate::process::PATIENCE;

/// How far a thread may reach past faults that are not for it. Any further, and the slow kinds
/// would all be left for the end.
const REACH: usize = 12;

pub(super) struct Deck {
    cards: Mutex<Vec<Fault>>,
    drawn: Condvar,
}

impl Deck {
    /// One of each kind, and the rest by weight.
    pub fn shuffled(kinds: &[Fault], size: usize, random: &mut Rng) -> Deck {
        let total: usize = kinds.iter().map(|it| it.weight()).sum();
        let rest = size.saturating_sub(kinds.len());
        let mut cards = kinds.to_vec();
        for &kind in kinds {
            cards.extend(vec![kind; rest * kind.weight() / total]);
        }
        cards.resize(size, kinds[0]);
        random.shuffle(&mut cards);
        Deck {
            cards: Mutex::new(cards),
            drawn: Condvar::new(),
        }
    }

    /// Waits for the next fault that `suits`. `None` once no such fault is left.
    pub fn draw(&self, suits: impl Fn(Fault) -> bool) -> Option<Fault> {
        let mut cards = self.cards.lock().unwrap();
        loop {
            let place = cards.iter().position(|&it| suits(it))?;
            if place < REACH {
                self.drawn.notify_all();
                return Some(cards.remove(place));
            }
            let (guard, wait) = self.drawn.wait_timeout(cards, PATIENCE * 2).unwrap();
            assert!(!wait.timed_out(), "nothing delivers {:?}", guard[0]);
            cards = guard;
        }
    }
}
