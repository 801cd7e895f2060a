//! Bitronix in a process that runs a batch when asked, so that it can alternate with ours.

use std::cell::RefCell;
use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use super::contest::Entrant;
use super::load::{Batch, Load, Side};
use super::store::{CLIENTS, Store};
use crate::options::Options;
use crate::programs::{in_repository, numbers, output};

pub const BITRONIX: Entrant = Entrant {
    name: "Bitronix",
    connect: start,
};

/// Installs it, if it is missing.
pub fn version() -> String {
    output(script().arg("--version")).trim().into()
}

fn script() -> Command {
    Command::new(in_repository("benches/peers/bitronix.sh"))
}

fn start(stores: &[Store]) -> Box<dyn Side> {
    let process = script()
        .arg(CLIENTS.to_string())
        .args(stores.iter().map(|store| &store.url))
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn();
    Box::new(Bitronix(RefCell::new(process.unwrap())))
}

struct Bitronix(RefCell<Child>);

impl Side for Bitronix {
    fn run(&self, load: Load) -> Batch {
        let mut process = self.0.borrow_mut();
        let orders = process.stdin.as_mut().unwrap();
        writeln!(orders, "{} {}", load.clients, load.goal()).unwrap();
        let mut answer = String::new();
        let answers = process.stdout.as_mut().unwrap();
        BufReader::new(answers).read_line(&mut answer).unwrap();
        let figures: Vec<_> = numbers(&answer).into_iter().map(|it| it as u64).collect();
        assert_eq!(figures.len(), 2 + load.clients as usize, "Bitronix failed");
        Batch {
            elapsed: Duration::from_nanos(figures[0]),
            cpu: Duration::from_nanos(figures[1]),
            commits: figures[2..].to_vec(),
        }
    }

    /// Java's compiler shares the cores with the load, so it needs a while.
    fn warm_up(&self, options: &Options) {
        let (started, time) = (Instant::now(), options.time(15.0));
        while started.elapsed() < time.min(Duration::from_secs(40)) {
            self.run(Load {
                has_hot_row: false,
                clients: 4,
                updates: 1,
            });
        }
    }
}

impl Drop for Bitronix {
    fn drop(&mut self) {
        // Waiting closes its input, its cue to stop.
        let _ = self.0.get_mut().wait();
    }
}
