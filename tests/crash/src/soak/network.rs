//! The workers' way to one server, and the faults on it.
//!
//! Each fault waits for some text, and returns once a worker has sent that text.

use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;
use txn_test_servers::Proxy;

use super::host::Host;
use crate::Engine;
use crate::process::PATIENCE;
use crate::worker::MAY_BE_GIVEN_UP;

pub(super) struct Network {
    engine: Engine,
    /// For the tellers that live to give an answer, however long a fault holds it up.
    pub faulty: Proxy,
    /// For the processes that get killed.
    pub sound: Proxy,
}

impl Network {
    pub fn to(host: &Host) -> Network {
        let url = host.as_worker().address;
        Network {
            engine: host.engine,
            faulty: Proxy::start(&url),
            sound: Proxy::start(&url),
        }
    }

    pub fn retarget(&self, url: &str) {
        self.faulty.retarget(url);
        self.sound.retarget(url);
    }

    pub fn cut(&self, random: &mut Rng) {
        let others = ["READ COMMITTED", "UPDATE", "txn_decision"];
        let text = random.choice([self.endings(), others].concat()).unwrap();
        match random.bool() {
            true => self.faulty.cut_before(text),
            false => self.faulty.cut_after(text),
        }
        self.wait_until_sent(text);
    }

    /// Spares the statements that txn does not promise to give up.
    pub fn silence(&self, random: &mut Rng) {
        let texts = [&self.endings()[..], &[MAY_BE_GIVEN_UP]].concat();
        let text = random.choice(texts).unwrap();
        self.faulty.stall_after(text);
        self.wait_until_sent(text);
    }

    fn endings(&self) -> [&'static str; 3] {
        match self.engine {
            // A zero ends the message.
            Engine::Postgres => ["COMMIT\0", "PREPARE TRANSACTION", "COMMIT PREPARED"],
            _ => ["COMMIT AND NO CHAIN", "XA PREPARE", "XA COMMIT"],
        }
    }

    fn wait_until_sent(&self, text: &str) {
        let (deadline, before) = (Instant::now() + PATIENCE, self.faulty.sent().len());
        loop {
            thread::sleep(Duration::from_millis(50));
            let sent = self.faulty.sent();
            if sent[sent.floor_char_boundary(before)..].contains(text) {
                return;
            }
            assert!(Instant::now() < deadline, "no worker sends {text:?}");
        }
    }
}
