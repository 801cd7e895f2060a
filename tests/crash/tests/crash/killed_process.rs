//! SIGKILL at each step of a commit, and at each step of the recovery that follows.

use txn_crash_tests::{Bank, Outcome};

use crate::shape::Shape;
use crate::staging::{crash_prepared, pause_recovery, pause_transfer, recovery_steps};

fn kill_at_each_step(names: &str) {
    let shape = Shape::on_shared_servers(names);
    let bank = shape.bank(1);
    let told = kill_commits(&bank, &shape);
    // Commits were recovered by a start. These are recovered by an instance that was already up.
    let mut survivor = bank.start();
    for (first, commits) in [(1000, false), (2000, true)] {
        let steps = recovery_steps(&bank, &shape, first, commits);
        assert_eq!(bank.audit(&told).contains(&first), commits);
        for (id, step) in (first + 1..).zip(steps) {
            println!("killing recovery at {step:?}; commits: {commits}");
            crash_prepared(&bank, &shape, id, commits);
            pause_recovery(&bank, &step).kill();
            survivor.recover();
            assert_eq!(bank.audit(&told).contains(&id), commits);
        }
    }
}

fn kill_commits(bank: &Bank, shape: &Shape) -> Vec<(i64, Outcome)> {
    let mut told = Vec::new();
    for (index, step) in shape.steps().iter().enumerate() {
        println!("killing at {step}");
        let (earlier, id) = (2 * index as i64, 2 * index as i64 + 1);
        let mut process = bank.start();
        // Its decision is still in the table when the process dies.
        process.send(&format!("transfer {earlier} 0 {}", shape.names()));
        assert_eq!(
            process.result(),
            (earlier, Outcome::Acknowledged),
            "{process}"
        );
        told.push((earlier, Outcome::Acknowledged));

        pause_transfer(&mut process, shape, id, index);
        process.kill();
        assert_eq!(bank.prepared(), shape.prepared_after(index));
        bank.recover();
        assert_eq!(
            bank.audit(&told).contains(&id),
            index >= shape.commit_point()
        );
    }
    told
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn two_postgres_databases_stay_atomic_whenever_the_process_dies() {
    kill_at_each_step("pg pg2");
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn postgres_then_mariadb_stay_atomic_whenever_the_process_dies() {
    kill_at_each_step("pg maria");
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn mariadb_then_postgres_stay_atomic_whenever_the_process_dies() {
    kill_at_each_step("maria pg");
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn rusqlite_and_postgres_stay_atomic_whenever_the_process_dies() {
    kill_at_each_step("rusqlite pg");
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn sqlite_then_both_servers_stay_atomic_whenever_the_process_dies() {
    kill_at_each_step("rusqlite pg maria");
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn postgres_then_sqlite_then_mariadb_stay_atomic_whenever_the_process_dies() {
    kill_at_each_step("pg sqlx maria");
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn two_mariadb_databases_then_postgres_stay_atomic_whenever_the_process_dies() {
    kill_at_each_step("maria maria2 pg");
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn two_mariadb_databases_beside_an_unused_sqlite_stay_atomic_whenever_the_process_dies() {
    kill_at_each_step("maria maria2 (sqlx)");
}
