//! Sides that take turns at the same work on the same rows, compared batch by batch.

use std::collections::BTreeMap;

use super::load::{Load, Side};
use super::store::Store;
use crate::options::Options;
use crate::samples::{Spread, interleave, median};
use crate::table::{Column, Table, number, with_quartiles};

/// A side that has not connected yet. Within a contest, one name means one side.
#[derive(Clone, Copy)]
pub struct Entrant {
    pub name: &'static str,
    pub connect: fn(&[Store]) -> Box<dyn Side>,
}

/// A row of a table: a side and its baseline.
pub type Comparison = [Entrant; 2];

#[derive(Clone, Copy, PartialEq)]
pub enum Measure {
    /// A whole transaction with this many updates.
    Transaction(usize),
    /// A whole transaction with two updates, of which the first is to one row for all clients.
    HotRow,
    /// One update, from the difference between transactions with these numbers of them.
    FurtherUpdate(usize, usize),
}

pub struct Contest {
    pub subject: String,
    pub clients: i32,
    pub measure: Measure,
    /// In a full run.
    pub batches: usize,
    pub rows: Vec<Comparison>,
}

/// Microseconds for each thing measured, in one batch.
#[derive(Clone, Copy)]
struct Cost {
    time: f64,
    cpu: f64,
}

const COLUMNS: [Column; 7] = [
    ("Work", 32),
    ("Side", 30),
    ("Baseline", 30),
    ("Speed", 20),
    ("Time, µs", 13),
    ("Client CPU, µs", 14),
    ("Batches", 7),
];

impl Contest {
    /// With only the rows that were asked for, if there are any.
    pub fn narrowed(mut self, options: &Options) -> Option<Contest> {
        let work = self.work();
        let name =
            |[side, baseline]: &Comparison| format!("{work}: {} vs {}", side.name, baseline.name);
        self.rows.retain(|row| options.wants(&name(row)));
        (!self.rows.is_empty()).then_some(self)
    }

    fn work(&self) -> String {
        let plural = if self.clients == 1 { "" } else { "s" };
        let place = if self.measure == Measure::HotRow {
            " on a hot row"
        } else {
            ""
        };
        format!("{}, {} client{plural}{place}", self.subject, self.clients)
    }

    pub fn run(&self, options: &Options, stores: &[Store], table: &mut Table) {
        let costs = self.costs(options, stores);
        for row in &self.rows {
            let [side, baseline] = row.map(|it| &costs[it.name]);
            let speeds = side
                .iter()
                .zip(baseline)
                .map(|(side, baseline)| baseline.time / side.time);
            let both = |figure: fn(&[Cost]) -> f64| {
                format!("{} / {}", number(figure(side)), number(figure(baseline)))
            };
            let cells = [
                self.work(),
                row[0].name.into(),
                row[1].name.into(),
                with_quartiles(Spread::of(speeds), "x"),
                both(|costs| median(&costs.iter().map(|it| it.time).collect::<Vec<_>>())),
                // A mean, because Java's CPU clock ticks only every 10 ms.
                both(|costs| costs.iter().map(|it| it.cpu).sum::<f64>() / costs.len() as f64),
                side.len().to_string(),
            ];
            table.add_cells(&COLUMNS, cells);
        }
    }

    /// Each side's batches, by its name. Panics unless every update is in the databases afterwards.
    fn costs(&self, options: &Options, stores: &[Store]) -> BTreeMap<&'static str, Vec<Cost>> {
        stores.iter().for_each(Store::reset);
        let mut sides = BTreeMap::new();
        for entrant in self.rows.as_flattened() {
            sides
                .entry(entrant.name)
                .or_insert_with(|| (entrant.connect)(stores));
        }
        let contenders: Vec<_> = sides.values().map(|side| &**side).collect();
        contenders.iter().for_each(|side| side.warm_up(options));

        let mut expected = stores[0].counts();
        let mut sample = |side: &&dyn Side| self.sample(*side, &mut expected);
        // To open the connections and fill their statement caches.
        interleave(&contenders, 1, &mut sample);
        let costs = interleave(&contenders, options.batches(self.batches), sample);

        contenders.iter().for_each(|side| side.assert_settled());
        for store in stores {
            assert_eq!(store.counts(), expected, "the counters of {}", self.work());
        }
        sides.keys().copied().zip(costs).collect()
    }

    fn sample(&self, side: &dyn Side, expected: &mut [u64]) -> Cost {
        match self.measure {
            Measure::Transaction(updates) => self.batch(side, updates, expected),
            Measure::HotRow => self.batch(side, 2, expected),
            Measure::FurtherUpdate(few, many) => {
                let [short, long] = [few, many].map(|updates| self.batch(side, updates, expected));
                let further = (many - few) as f64;
                Cost {
                    time: (long.time - short.time) / further,
                    cpu: (long.cpu - short.cpu) / further,
                }
            }
        }
    }

    /// Adds what the batch claims to have done to the `expected` counters.
    fn batch(&self, side: &dyn Side, updates: usize, expected: &mut [u64]) -> Cost {
        let load = Load {
            clients: self.clients,
            updates,
            has_hot_row: self.measure == Measure::HotRow,
        };
        let batch = side.run(load);
        for (number, commits) in (0..).zip(&batch.commits) {
            for row in load.client(number).rows() {
                expected[row as usize] += commits;
            }
        }
        let commits: u64 = batch.commits.iter().sum();
        assert!(commits >= load.goal(), "a batch was cut short");
        Cost {
            time: batch.elapsed.as_secs_f64() * 1e6 / load.goal() as f64,
            cpu: batch.cpu.as_secs_f64() * 1e6 / commits as f64,
        }
    }
}
