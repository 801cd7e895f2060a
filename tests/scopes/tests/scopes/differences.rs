//! The rows of "Where txn differs on purpose" in `docs/coming-from.md` that need no database.

use std::time::Duration;

use futures::executor::block_on;
use txn_core::{ErrorKind, Isolation, Mode, Scope, Status, TransactionScope};
use txn_scope_tests::*;

#[test]
fn a_doomed_transaction_admits_scopes_and_tells_participants_at_its_end() {
    let (log, root) = (Log::default(), TransactionScope::new().unwrap());
    Probe::new("early", Kind::Volatile, &log).touch().unwrap();
    drop(TransactionScope::new().unwrap());
    assert_eq!(current().status(), Status::Doomed);

    let later = TransactionScope::new().unwrap();
    Probe::new("late", Kind::Volatile, &log).touch().unwrap();
    later.complete().unwrap();
    assert!(log.entries().is_empty());

    assert_eq!(kind(root.complete()), ErrorKind::Aborted);
    assert_eq!(log.entries(), ["late.rollback", "early.rollback"]);
}

#[test]
fn an_async_scope_cannot_join_a_sync_one() {
    let enter = |mode| block_on(Scope::new(mode).run_async(async { OK }));
    let root = TransactionScope::new().unwrap();
    assert_eq!(kind(enter(Mode::Required)), ErrorKind::Misuse);
    enter(Mode::RequiresNew).unwrap();
    root.complete().unwrap();
    block_on(Scope::default().run_async(async { Scope::default().run(|| OK) })).unwrap();
}

#[test]
fn a_participant_that_votes_against_hears_rollback() {
    let log = Log::default();
    let against = Probe::new("v", Kind::Volatile, &log).failing("prepare", Fault::Error);
    assert_eq!(
        kind(Scope::default().run(|| against.touch())),
        ErrorKind::Aborted
    );
    assert_eq!(log.of("v"), ["before_commit", "prepare", "rollback"]);
}

#[test]
fn a_participant_that_fails_on_the_outcome_changes_nothing() {
    for (outcome, commits) in [("commit", true), ("rollback", false)] {
        let log = Log::default();
        let result = Scope::default().run(|| {
            for name in ["a", "b"] {
                Probe::new(name, Kind::Volatile, &log)
                    .failing(outcome, Fault::Panic)
                    .touch()?;
            }
            if commits { OK } else { FAIL }
        });
        assert!(matches!(
            (result, commits),
            (Ok(()), true) | (Err(Failure::App), false)
        ));
        assert!(log.has(&format!("a.{outcome}")) && log.has(&format!("b.{outcome}")));
    }
}

#[test]
fn a_zero_timeout_has_already_expired() {
    let zero = Scope::default().timeout(Duration::ZERO);
    assert_eq!(kind(zero.run(|| OK)), ErrorKind::TimedOut);
    assert_eq!(
        kind(Scope::default().run(|| zero.run(|| OK))),
        ErrorKind::TimedOut
    );
}

#[test]
fn unspecified_stays_so_and_promises_no_level() {
    let at = |level| Scope::default().isolation(level);
    let root = at(Isolation::Unspecified).begin().unwrap();
    assert_eq!(current().isolation(), Isolation::Unspecified);
    assert_eq!(
        kind(at(Isolation::ReadCommitted).run(|| OK)),
        ErrorKind::IsolationMismatch
    );
    root.complete().unwrap();
    Scope::default()
        .run(|| at(Isolation::Unspecified).run(|| OK))
        .unwrap();
}
