//! Telling the parent of each step, and stopping at the one that it chose.

use std::sync::{Condvar, Mutex};

use txn_core::Error;
use txn_core::observer::{Event, Observer};

enum Gate {
    Open,
    ClosesAt { count: usize, step: String },
    Closed,
}

static GATE: Mutex<Gate> = Mutex::new(Gate::Open);
static OPENED: Condvar = Condvar::new();

pub(super) fn pause_at(count: usize, step: String) {
    *GATE.lock().unwrap() = Gate::ClosesAt { count, step };
}

pub(super) fn resume() {
    *GATE.lock().unwrap() = Gate::Open;
    OPENED.notify_all();
}

pub(super) fn reach(reached: &str) {
    println!("{reached}");
    let mut gate = GATE.lock().unwrap();
    if let Gate::ClosesAt { count, step } = &mut *gate
        && step == reached
    {
        *count -= 1;
        if *count == 0 {
            *gate = Gate::Closed;
            println!("paused");
            drop(OPENED.wait_while(gate, |gate| matches!(gate, Gate::Closed)));
        }
    }
}

pub(super) struct Steps;

impl Observer for Steps {
    /// Standard error is not buffered, so its pieces would land inside other threads' lines.
    fn error(&self, error: &Error) -> bool {
        println!("txn: {error}");
        true
    }

    fn event(&self, event: &Event<'_>) {
        match event {
            Event::TwoPhase { step, resource, .. } => reach(&format!("commit {step:?} {resource}")),
            Event::Recovery { step, resource, .. } => {
                reach(&format!("recovery {step:?} {resource}"))
            }
            Event::RecoveryPass { report, .. } => {
                let standings: Vec<_> = report.unresolved.iter().map(|it| it.standing).collect();
                match standings.is_empty() && report.errors.is_empty() {
                    true => println!("pass clean"),
                    false => println!("pass left {standings:?} {:?}", report.errors),
                }
            }
            _ => {}
        }
    }
}
