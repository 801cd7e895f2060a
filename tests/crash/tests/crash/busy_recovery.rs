//! Two processes recover without a pause beside coordinators that are alive.

use txn_crash_tests::{Bank, Outcome, Process};

use crate::shape::Shape;
use crate::staging::pause_transfer;

fn recover_beside_live_coordinators(names: &str) {
    let shape = Shape::on_shared_servers(names);
    let bank = shape.bank(3);
    let (mut slow, mut tellers) = (bank.start(), [bank.start(), bank.start()]);
    let mut recoverers = [(); 2].map(|()| flat_out(&bank));
    let mut told = Vec::new();
    transfer(&mut tellers, &shape.names(), 25, &mut told);

    // A paused transaction has SQLite's one write lock, so the others keep to the servers.
    let servers = shape.used.iter().filter(|site| site.engine.can_prepare());
    let servers = servers
        .map(|site| &*site.name)
        .collect::<Vec<_>>()
        .join(" ");
    for (id, index) in [(-1, shape.commit_point() - 1), (-2, shape.commit_point())] {
        pause_transfer(&mut slow, &shape, id, index);
        let is_decided = index == shape.commit_point();
        recoverers.iter_mut().for_each(|it| _ = it.heard());
        transfer(&mut tellers, &servers, 5, &mut told);
        for recoverer in &mut recoverers {
            if is_decided {
                // The second is a whole pass that began after the pause.
                recoverer.expect("pass");
                recoverer.expect("pass");
            } else {
                while !recoverer.expect("pass left").contains("Undecided") {}
            }
        }
        if !is_decided {
            assert_eq!(bank.prepared(), shape.branches().len());
        }
        slow.send("resume");
        assert_eq!(slow.result(), (id, Outcome::Acknowledged), "{slow}");
        told.push((id, Outcome::Acknowledged));
    }

    // Set-up rightly warns of a test server that does not sync.
    let since_start = |it: Process| it.kill().into_iter().skip_while(|line| line != "started");
    for line in recoverers.into_iter().flat_map(since_start) {
        assert!(
            !line.contains("Damaged") && !line.contains("Unrecognized"),
            "{line}"
        );
        // Each would send an operator looking for a fault that is not there.
        // The exception is true: the paused transaction does keep SQLite locked.
        let is_true = line.contains("delete decisions") && line.ends_with("database is locked");
        assert!(!line.starts_with("txn: ") || is_true, "{line}");
    }
    bank.recover();
    assert_eq!(bank.audit(&told).len(), told.len());
}

fn flat_out(bank: &Bank) -> Process {
    let mut process = bank.spawn();
    process.send("start 0");
    process.expect("started");
    process
}

/// Each teller has an account of its own, so recovery alone could make a transfer fail.
fn transfer(tellers: &mut [Process], sites: &str, rounds: usize, told: &mut Vec<(i64, Outcome)>) {
    for _ in 0..rounds {
        for (index, teller) in tellers.iter_mut().enumerate() {
            teller.send(&format!(
                "transfer {} {} {sites}",
                told.len() + index,
                1 + index
            ));
        }
        for teller in tellers.iter_mut() {
            let result = teller.result();
            assert_eq!(result.1, Outcome::Acknowledged, "{teller}");
            told.push(result);
        }
    }
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn recovery_spares_live_transactions_on_two_postgres_databases() {
    recover_beside_live_coordinators("pg pg2");
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn recovery_spares_live_transactions_with_a_mariadb_branch() {
    recover_beside_live_coordinators("maria2 maria");
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn recovery_spares_live_transactions_with_a_mariadb_holder() {
    recover_beside_live_coordinators("maria pg");
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn recovery_spares_live_transactions_with_an_sqlite_holder() {
    recover_beside_live_coordinators("rusqlite maria pg");
}
