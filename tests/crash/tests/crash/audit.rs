//! The audit finds each wrong that is planted for it.

use txn_crash_tests::Outcome::{Acknowledged, InDoubt, Refused};
use txn_crash_tests::{Bank, Violation};

use crate::shape::Shape;
use crate::staging::crash_prepared;

const COMMITTED: i64 = 1;
const NEVER_MADE: i64 = 2;
/// What `COMMITTED` pays from PostgreSQL to MariaDB.
const SHARE: i64 = 2;

fn bank_with_one_transfer() -> (Shape, Bank) {
    let shape = Shape::on_shared_servers("pg maria");
    let bank = shape.bank(1);
    let mut process = bank.start();
    process.send(&format!("transfer {COMMITTED} 0 pg maria"));
    assert_eq!(process.result(), (COMMITTED, Acknowledged));
    process.recover();
    (shape, bank)
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn the_audit_finds_false_answers_and_no_others() {
    let (_shape, bank) = bank_with_one_transfer();

    for (id, outcome, expected) in [
        (COMMITTED, Acknowledged, None),
        (COMMITTED, InDoubt, None),
        (
            COMMITTED,
            Refused,
            Some(Violation::FalselyRefused(COMMITTED)),
        ),
        (NEVER_MADE, Acknowledged, Some(Violation::Lost(NEVER_MADE))),
        (NEVER_MADE, InDoubt, None),
        (NEVER_MADE, Refused, None),
    ] {
        assert_eq!(bank.inspect(&[(id, outcome)]).1, expected.as_slice());
    }
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn the_audit_finds_a_split_even_if_the_caller_was_left_in_doubt() {
    let (shape, bank) = bank_with_one_transfer();
    let name = &bank.name;

    shape.used[1].run(&format!(
        "DELETE FROM {name}_entry; UPDATE {name}_account SET balance = 0, entries = 0"
    ));

    let split = Violation::Split {
        id: COMMITTED,
        found: vec!["pg".to_owned()],
    };
    assert_eq!(
        bank.inspect(&[(COMMITTED, InDoubt)]).1,
        [split, Violation::MoneyChanged(-SHARE)]
    );
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn the_audit_finds_half_of_a_transfer_within_one_database() {
    let (shape, bank) = bank_with_one_transfer();

    shape.used[0].run(&format!(
        "INSERT INTO {}_entry VALUES (3, 0, 0, 1)",
        bank.name
    ));

    let site = "pg".to_owned();
    assert_eq!(
        bank.inspect(&[]).1,
        [Violation::Unbalanced { site, account: 0 }]
    );
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn the_audit_finds_a_branch_and_a_decision_that_are_left() {
    for names in ["pg maria", "maria pg"] {
        let shape = Shape::on_shared_servers(names);
        let bank = shape.bank(1);
        crash_prepared(&bank, &shape, COMMITTED, true);

        let (_, found) = bank.inspect(&[]);

        let is_branch =
            |it: &_| matches!(it, Violation::Prepared { site, .. } if site == shape.branches()[0]);
        let is_decision =
            |it: &_| matches!(it, Violation::Decision { site, .. } if site == shape.holder());
        assert!(found.iter().any(is_branch), "{found:?}");
        assert!(found.iter().any(is_decision), "{found:?}");
        bank.recover();
        assert_eq!(bank.inspect(&[]).1, []);
    }
}
