//! Runs the benchmarks and prints a Markdown table for each section. See `scripts/bench --help`.

mod heap;
mod machine;
mod options;
mod overhead;
mod programs;
mod samples;
mod scaling;
mod scopes;
mod sizes;
#[cfg(feature = "sql")]
mod sql;
mod table;

use std::process::ExitCode;
use std::time::Instant;

use options::{Options, USAGE};
use table::Table;

type Section = fn(&Options, &mut Table);

const SECTIONS: &[(&str, Section)] = &[
    ("scopes", scopes::run),
    ("overhead", overhead::run),
    #[cfg(feature = "sql")]
    ("databases", sql::sections::databases),
    #[cfg(feature = "sql")]
    ("latency", sql::sections::latency),
    #[cfg(feature = "sql")]
    ("statements", sql::sections::statements),
    #[cfg(feature = "sql")]
    ("two-phase", sql::sections::two_phase),
    ("sizes", sizes::run),
    ("scaling", scaling::run),
];

fn main() -> ExitCode {
    let known: Vec<_> = SECTIONS.iter().map(|(name, _)| *name).collect();
    let options = match Options::parse(std::env::args().skip(1), &known) {
        Ok(options) if options.help => {
            print!("{USAGE}");
            return ExitCode::SUCCESS;
        }
        Ok(options) => options,
        Err(problem) => {
            eprint!("{problem}\n\n{USAGE}");
            return ExitCode::from(2);
        }
    };

    println!("{}", machine::describe());
    if options.quick {
        println!("\nA quick run: too short for its timings to be trusted.");
    }
    let started = Instant::now();
    let mut table = Table::default();
    for (name, section) in SECTIONS.iter().filter(|(name, _)| options.runs(name)) {
        table.start(name);
        section(&options, &mut table);
    }
    if table.is_empty() {
        eprintln!("No row matches --only.");
        return ExitCode::from(2);
    }
    let seconds = started.elapsed().as_secs();
    println!("\n{}Took {seconds} s.", table.score());
    ExitCode::SUCCESS
}
