//! txn's own share of an SQL transaction.

use txn_benches::Work;
use txn_benches::no_io::{ALL, STATEMENTS};

use crate::heap;
use crate::options::Options;
use crate::samples::{Spread, cpu_time, interleave};
use crate::table::{Column, Table, with_quartiles};

const TRANSACTIONS: usize = 500;

const COLUMNS: [Column; 5] = [
    ("Work", 34),
    ("CPU time", 22),
    ("Allocations", 11),
    ("Each further statement", 23),
    ("Its allocations", 15),
];

pub fn run(options: &Options, table: &mut Table) {
    let [few, many] = STATEMENTS;
    let batches = options.batches(100);
    table.explain(&format!(
        "A transaction on a driver that does no I/O and keeps its connection: the median of \
         {batches} batches of {TRANSACTIONS}, with quartiles. The async driver is pending once for \
         each round trip. A further statement is measured by sending {many} in place of {few}."
    ));
    let further = |short: f64, long: f64| (long - short) / (many - few) as f64;
    for works in ALL.iter().filter(|works| options.wants(works[0].name)) {
        let times = interleave(works, batches, |&work| cpu_microseconds(work));
        let further_times = times[0]
            .iter()
            .zip(&times[1])
            .map(|(&short, &long)| further(short, long));
        let [short, long] = works.map(allocations);
        let cells = [
            works[0].name.into(),
            with_quartiles(Spread::of(times[0].iter().copied()), " µs"),
            format!("{short:.1}"),
            with_quartiles(Spread::of(further_times), " µs"),
            format!("{:.1}", further(short, long)),
        ];
        table.add_cells(&COLUMNS, cells);
    }
}

fn cpu_microseconds(work: Work) -> f64 {
    let mut used = None;
    (work.run)(TRANSACTIONS, &mut |measured| {
        let before = cpu_time();
        measured();
        used = Some(cpu_time() - before);
    });
    used.expect("a workload calls its meter").as_secs_f64() * 1e6 / TRANSACTIONS as f64
}

fn allocations(work: Work) -> f64 {
    heap::measure(work, TRANSACTIONS).allocations / TRANSACTIONS as f64
}
