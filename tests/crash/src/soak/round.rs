//! One bank's life: its processes start, the faults fall, and it is audited.

use std::sync::atomic::{AtomicI64, Ordering};
use std::thread;
use std::time::Duration;

use fastrand::Rng;
use txn_test_servers::Proxy;

use super::deck::Deck;
use super::host::Host;
use super::network::Network;
use super::{Fault, Report, sessions};
use crate::{Bank, Driver, Engine, Process, Scratch, Site, Violation};

const ACCOUNTS: usize = 1000;
/// Concurrent transfers in the tellers that outlive the faults, all told.
const LANES: usize = 12;
const LONGEST_PAUSE_BETWEEN_TRANSFERS: Duration = Duration::from_millis(150);
const LONGEST_PAUSE_BETWEEN_FAULTS: Duration = Duration::from_millis(60);

struct Round<'a> {
    bank: Bank,
    deck: &'a Deck,
    /// How the processes that get killed reach the sites.
    sound: Vec<Site>,
    lanes: AtomicI64,
}

/// What a thread did, and what its processes said.
#[derive(Default)]
struct Deeds {
    faults: Vec<(Fault, &'static str)>,
    said: Vec<String>,
}

pub(super) fn play(
    program: &str,
    hosts: &mut [Host],
    deck: &Deck,
    random: &mut Rng,
    report: &mut Report,
) {
    let file = Scratch::in_file("lite", Engine::SqlxSqlite);
    let networks: Vec<_> = hosts.iter().map(Network::to).collect();
    let with_file = |servers: Vec<Site>| [servers, vec![file.site.clone()]].concat();
    let through = |proxy: fn(&Network) -> &Proxy| {
        let ways = hosts.iter().zip(&networks);
        with_file(ways.map(|(host, it)| host.at(proxy(it).url())).collect())
    };
    let (faulty, sound) = (through(|it| &it.faulty), through(|it| &it.sound));
    let mut round = Round {
        bank: Bank::found(
            program,
            with_file(hosts.iter().map(Host::as_worker).collect()),
            ACCOUNTS,
        ),
        deck,
        sound,
        lanes: AtomicI64::new(0),
    };
    let start = |&driver| round.start_survivor(driver, &faulty, random);
    let mut survivors: Vec<_> = Driver::ALL.iter().map(start).collect();

    let mut said = Vec::new();
    for deeds in round.deliver_all(hosts, &networks, random) {
        report.faults.extend(deeds.faults);
        said.extend(deeds.said);
    }

    survivors.iter_mut().for_each(|it| it.send("stop"));
    survivors
        .iter_mut()
        .for_each(|it| _ = it.wait_for("stopped"));
    report
        .violations
        .extend(survivors.iter_mut().filter_map(await_recovery));
    // The survivors still run, so a lock that one of them keeps fails the audit.
    round.bank.sites = with_file(hosts.iter().map(Host::as_administrator).collect());
    let survivors_said: Vec<_> = survivors
        .iter_mut()
        .flat_map(|it| it.heard().to_vec())
        .collect();
    report.audit(&round.bank, &said, &survivors_said);
    survivors.into_iter().for_each(|it| drop(it.kill()));
}

/// It gets no order to recover: its own passes must have outlived the faults.
fn await_recovery(survivor: &mut Process) -> Option<Violation> {
    survivor.heard();
    // The first may have begun before the last transfer ended.
    if survivor.wait_for("pass").is_some() && survivor.wait_for("pass clean").is_some() {
        return None;
    }
    let last = survivor.heard().iter().rfind(|it| it.starts_with("pass"));
    Some(Violation::Unrecovered(last.cloned().unwrap_or_default()))
}

impl Round<'_> {
    fn start_survivor(&self, driver: Driver, sites: &[Site], random: &mut Rng) -> Process {
        let mut process = self.bank.spawn_with(driver, sites);
        process.send("start 500");
        process.expect("started");
        // A silenced transfer would keep every other out of the SQLite file.
        let servers = sites.iter().filter(|it| it.engine.can_prepare());
        // With no timeout, Diesel leaves silence to TCP, whose probes a silenced proxy still answers.
        let percent_timed = if driver.is_async() { 50 } else { 100 };
        for _ in 0..LANES / Driver::ALL.len() {
            let pause = LONGEST_PAUSE_BETWEEN_TRANSFERS;
            process.send(&self.load(servers.clone(), pause, percent_timed, random));
        }
        process
    }

    fn load<'s>(
        &self,
        sites: impl Iterator<Item = &'s Site>,
        pause: Duration,
        percent_timed: u8,
        random: &mut Rng,
    ) -> String {
        let names: Vec<_> = sites.map(|it| &*it.name).collect();
        let first_id = self.lanes.fetch_add(1, Ordering::Relaxed) * 1_000_000;
        let (seed, pause, names) = (random.u32(..), pause.as_millis(), names.join(" "));
        format!("load {seed} {first_id} {ACCOUNTS} {pause} {percent_timed} {names}")
    }

    /// With a thread for each victim, so that faults overlap.
    fn deliver_all(
        &self,
        hosts: &mut [Host],
        networks: &[Network],
        random: &mut Rng,
    ) -> Vec<Deeds> {
        thread::scope(|scope| {
            let mut threads = Vec::new();
            for (host, network) in hosts.iter_mut().zip(networks) {
                let random = random.fork();
                threads.push(scope.spawn(move || self.harm_server(host, network, random)));
            }
            for fault in [Fault::KillTeller, Fault::KillTeller, Fault::KillRecoverer] {
                let random = random.fork();
                threads.push(scope.spawn(move || self.kill_processes(fault, random)));
            }
            threads.into_iter().map(|it| it.join().unwrap()).collect()
        })
    }

    fn harm_server(&self, host: &mut Host, network: &Network, mut random: Rng) -> Deeds {
        let mut deeds = Deeds::default();
        while let Some(fault) = self.deck.draw(|it| host.can_suffer(it)) {
            match fault {
                Fault::Cancel => sessions::cancel(host, &mut random),
                Fault::KillSession => sessions::end(host, &mut random),
                Fault::Cut => network.cut(&mut random),
                Fault::Silence => network.silence(&mut random),
                Fault::Restart => host.restart(),
                _ => host.fail_over(fault, network),
            }
            deeds.faults.push((fault, host.name));
            thread::sleep(LONGEST_PAUSE_BETWEEN_FAULTS.mul_f32(random.f32()));
        }
        deeds
    }

    fn kill_processes(&self, fault: Fault, mut random: Rng) -> Deeds {
        let mut deeds = Deeds::default();
        while self.deck.draw(|it| it == fault).is_some() {
            let driver = *random.choice(Driver::ALL).unwrap();
            let mut process = self.bank.spawn_with(driver, &self.sound);
            let last_moment = match fault {
                Fault::KillTeller => self.bring_teller_to_a_step(&mut process, &mut random),
                _ => {
                    process.send("insist 100");
                    Duration::from_secs(2)
                }
            };
            thread::sleep(last_moment.mul_f32(random.f32()));
            deeds.said.extend(process.kill());
            deeds.faults.push((fault, "process"));
        }
        deeds
    }

    /// Gives the longest that it should live from there.
    fn bring_teller_to_a_step(&self, process: &mut Process, random: &mut Rng) -> Duration {
        process.send("insist 2000");
        for _ in 0..2 {
            process.send(&self.load(self.sound.iter(), Duration::ZERO, 50, random));
        }
        // A tenth die as they start. Counting steps spreads the rest alike on any machine.
        let steps = random.u8(0..30).saturating_sub(2);
        for _ in 0..steps {
            process.expect("commit");
        }
        Duration::from_millis(if steps == 0 { 100 } else { 3 })
    }
}
