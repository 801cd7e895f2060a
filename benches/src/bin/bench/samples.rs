//! Taking samples of two things, and summing them up.

use std::time::{Duration, Instant};

use rustix::time::{ClockId, clock_gettime};
use txn_benches::Work;

use self::Party::{Ours, Theirs};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Party {
    Ours,
    Theirs,
}

/// A figure and its quartiles.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Spread {
    pub low: f64,
    pub middle: f64,
    pub high: f64,
}

impl Spread {
    pub fn of(values: impl IntoIterator<Item = f64>) -> Spread {
        let mut values: Vec<_> = values.into_iter().collect();
        assert!(values.iter().all(|it| it.is_finite()), "{values:?}");
        values.sort_by(f64::total_cmp);
        let [low, middle, high] = [0.25, 0.5, 0.75].map(|share| {
            let at = share * (values.len() - 1) as f64;
            let (below, above) = (values[at.floor() as usize], values[at.ceil() as usize]);
            below + (above - below) * at.fract()
        });
        Spread { low, middle, high }
    }
}

pub fn median(values: &[f64]) -> f64 {
    Spread::of(values.iter().copied()).middle
}

/// Samples in which each of ours was taken right beside one of theirs.
#[derive(Debug, Default)]
pub struct Pairs {
    pub ours: Vec<f64>,
    pub theirs: Vec<f64>,
}

impl Pairs {
    /// Flips the order with each pair, so that a drift hits both sides alike.
    pub fn take(time: Duration, mut sample: impl FnMut(Party) -> f64) -> Pairs {
        let (started, mut pairs) = (Instant::now(), Pairs::default());
        while pairs.ours.is_empty() || started.elapsed() < time {
            pairs.ours.push(sample(Ours));
            pairs.theirs.push(sample(Theirs));
            pairs.theirs.push(sample(Theirs));
            pairs.ours.push(sample(Ours));
        }
        pairs
    }

    /// Ours over theirs, pair by pair.
    pub fn ratio(&self) -> Spread {
        let pairs = self.ours.iter().zip(&self.theirs);
        Spread::of(pairs.map(|(ours, theirs)| ours / theirs))
    }
}

/// Samples each of `sides` once a round, and gives the samples by side. Each round starts one side
/// later than the last, so that a drift hits all alike.
pub fn interleave<S, T>(
    sides: &[S],
    rounds: usize,
    mut sample: impl FnMut(&S) -> T,
) -> Vec<Vec<T>> {
    let mut samples: Vec<_> = sides.iter().map(|_| Vec::new()).collect();
    for round in 0..rounds {
        for place in 0..sides.len() {
            let at = (round + place) % sides.len();
            samples[at].push(sample(&sides[at]));
        }
    }
    samples
}

/// The CPU time that this process has used, on all its threads and in the kernel.
pub fn cpu_time() -> Duration {
    let time = clock_gettime(ClockId::ProcessCPUTime);
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// How long the measured part of `work` takes.
pub fn seconds(work: Work, size: usize) -> f64 {
    let mut elapsed = None;
    (work.run)(size, &mut |measured| {
        let started = Instant::now();
        measured();
        elapsed = Some(started.elapsed());
    });
    elapsed.expect("a workload calls its meter").as_secs_f64()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quartiles_lie_between_samples() {
        let Spread { low, middle, high } = Spread::of([4.0, 1.0, 3.0, 2.0]);
        assert_eq!([low, middle, high], [1.75, 2.5, 3.25]);
    }

    #[test]
    fn each_side_takes_each_place_in_turn() {
        let mut clock = 0..;
        let samples = interleave(&['a', 'b', 'c'], 3, |_| clock.next().unwrap());
        assert_eq!(samples, [[0, 5, 7], [1, 3, 8], [2, 4, 6]]);
    }

    #[test]
    fn a_steady_drift_cancels_out() {
        let mut speed = 100.0;
        let pairs = Pairs::take(Duration::ZERO, |party| {
            speed *= 1.02;
            speed * if party == Ours { 2.0 } else { 1.0 }
        });
        assert!((pairs.ratio().middle - 2.0).abs() < 0.001, "{pairs:?}");
    }
}
