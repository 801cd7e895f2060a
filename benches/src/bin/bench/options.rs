//! The command line.

use std::time::Duration;

pub const USAGE: &str = "\
Usage: scripts/bench [OPTION]... [SECTION]...
With no section, all run.

  scopes        Empty scopes, against .NET and Spring
  overhead      txn's own CPU time and allocations, on a driver that does no I/O
  databases     Two updates on one database, against the driver's own transaction
  latency       The same through a proxy that adds 1 ms to each round trip
  statements    The cost of each further statement
  two-phase     Two databases, against plain commits, the protocol by hand and Bitronix
  sizes         The size of futures, and build time
  scaling       Time and memory at ten times the size

  --only TEXT   Keep the rows whose name has TEXT, in any case. Repeat it to narrow further.
                A database row is named `WORK: SIDE vs BASELINE`, from its first three cells
  --batches N   Take N batches of each side, in `overhead` and the sections on databases
  --quick       Do a tenth of the work, to see that everything runs
  --longer N    Sample for N times as long
  --no-peers    Skip .NET, Spring and Bitronix

Databases and builds go in TMPDIR, which must be on the disk that you mean to measure.
To profile, run target/release/bench with the same arguments. To count instructions:
  valgrind --tool=callgrind target/release/bench-heap 'Async PostgreSQL, 2 statements' 10000
";

#[derive(Debug, Default)]
pub struct Options {
    pub help: bool,
    pub quick: bool,
    pub no_peers: bool,
    batches: Option<usize>,
    longer: Option<f64>,
    only: Vec<String>,
    sections: Vec<String>,
}

impl Options {
    pub fn parse(
        mut arguments: impl Iterator<Item = String>,
        sections: &[&str],
    ) -> Result<Options, String> {
        let mut options = Options::default();
        while let Some(argument) = arguments.next() {
            let mut value = || arguments.next().ok_or(format!("{argument} needs a value"));
            match argument.as_str() {
                "--help" | "-h" => options.help = true,
                "--quick" => options.quick = true,
                "--no-peers" => options.no_peers = true,
                "--only" => options.only.push(value()?.to_lowercase()),
                "--longer" => match value()?.parse() {
                    Ok(factor @ 0.1..=100.0) => options.longer = Some(factor),
                    _ => return Err("--longer takes a number from 0.1 to 100".into()),
                },
                "--batches" => match value()?.parse() {
                    Ok(count @ 1..=100_000) => options.batches = Some(count),
                    _ => return Err("--batches takes a number from 1 to 100000".into()),
                },
                name if sections.contains(&name) => options.sections.push(argument),
                _ => return Err(format!("`{argument}` is not an option or a section")),
            }
        }
        Ok(options)
    }

    pub fn runs(&self, section: &str) -> bool {
        self.sections.is_empty() || self.sections.iter().any(|name| name == section)
    }

    pub fn wants(&self, row: &str) -> bool {
        let row = row.to_lowercase();
        self.only.iter().all(|text| row.contains(text))
    }

    /// How long this run samples for, as a multiple of a full run's time.
    pub fn effort(&self) -> f64 {
        self.longer.unwrap_or(1.0) * if self.quick { 0.1 } else { 1.0 }
    }

    /// This run's number of batches, where a full run takes `usual`.
    pub fn batches(&self, usual: usize) -> usize {
        let scaled = (usual as f64 * self.effort()).ceil() as usize;
        self.batches.unwrap_or(scaled)
    }

    /// This run's time for what a full run spends `seconds` on.
    pub fn time(&self, seconds: f64) -> Duration {
        Duration::from_secs_f64(seconds * self.effort())
    }
}
