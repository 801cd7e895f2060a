//! Whether ten times the work costs about ten times as much.

use txn_benches::Work;
use txn_benches::growth::{GROWING, REPEATING, with_deep_stack};

use crate::heap;
use crate::options::Options;
use crate::samples::{Pairs, Party, Spread, seconds};
use crate::table::{Figure, Row, Table, Target, number};

const SMALL: usize = 1000;
const ABOUT_TEN: Option<Target> = Some(Target::AtMost(12.0));

pub fn run(options: &Options, table: &mut Table) {
    table.explain(&format!(
        "Ours is ten times the size, and theirs the size itself: the mean of eight sizes from \
         {SMALL} to {}, so that no figure hangs on where a table doubles. \"About ten\" is taken \
         as 12 at most. The rows on commits set the peak heap of a million against a thousand's.",
        2 * SMALL
    ));
    for &work in GROWING {
        let name = format!("{}, time", work.name);
        if options.wants(&name) {
            let pairs = with_deep_stack(|| times(options, work));
            table.add(Row::of_pairs(name, &pairs, " µs", ABOUT_TEN));
        }
        let name = format!("{}, peak heap", work.name);
        if options.wants(&name) {
            table.add(peaks(name, work));
        }
    }
    for &work in REPEATING.iter().filter(|work| options.wants(work.name)) {
        table.add(flatness(options, work));
    }
}

fn sizes(party: Party) -> [usize; 8] {
    let factor = if party == Party::Ours { 10 } else { 1 };
    std::array::from_fn(|step| factor * (SMALL as f64 * (step as f64 / 8.0).exp2()) as usize)
}

fn mean(values: [f64; 8]) -> f64 {
    values.iter().sum::<f64>() / 8.0
}

fn times(options: &Options, work: Work) -> Pairs {
    let sample = |party| mean(sizes(party).map(|size| seconds(work, size) * 1e6));
    // The first use of fresh memory is slow.
    sample(Party::Ours);
    Pairs::take(options.time(1.5), sample)
}

fn peaks(name: String, work: Work) -> Row {
    let [large, small] = [Party::Ours, Party::Theirs]
        .map(|party| sizes(party).map(|size| heap::measure(work, size).peak_bytes));
    let ratio = Spread {
        middle: mean(large) / mean(small),
        ..Spread::of(large.iter().zip(small).map(|(large, small)| large / small))
    };
    Row {
        name,
        ours: number(mean(large) / 1e3) + " kB",
        theirs: number(mean(small) / 1e3) + " kB",
        figure: Figure::Ratio(ratio),
        target: ABOUT_TEN,
    }
}

fn flatness(options: &Options, work: Work) -> Row {
    let commits = if options.quick { 100_000 } else { 1_000_000 };
    let [many, few] = [commits, 1000].map(|count| heap::measure(work, count).peak_bytes);
    Row {
        name: format!("{}, {commits}", work.name),
        ours: format!("{many} B"),
        theirs: format!("{few} B"),
        figure: Figure::Exact(many - few, " B"),
        target: Some(Target::AtMost(0.0)),
    }
}
