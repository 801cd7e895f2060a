use std::sync::Arc;

use txn_core::participant::{Key, Resource, Volatile};
use txn_core::{Dependency, ErrorKind, Mode, Scope};
use txn_scope_tests::*;

#[test]
fn a_second_durable_resource_is_refused_by_name() {
    let log = Log::default();
    let result = Scope::default().run(|| {
        Probe::new("orders", Kind::Durable, &log).touch()?;
        Probe::new("billing", Kind::Durable, &log).touch()
    });
    let error = error(result);
    assert_eq!(error.kind(), ErrorKind::CannotPromote);
    assert!(
        ["orders", "billing"]
            .iter()
            .all(|it| error.to_string().contains(it))
    );
    assert_eq!(log.entries(), ["orders.rollback"]);
}

#[test]
fn a_second_durable_resource_cannot_slip_in_while_the_first_is_made() {
    let (store, log) = (Store::durable(), Log::default());
    let result = Scope::default().run(|| {
        let make = || {
            store
                .write(1)
                .map(|()| Probe::new("d", Kind::Durable, &log))
        };
        current().enlist_durable(&Resource::new("outer"), make, |_| ())
    });
    assert_eq!(kind(result), ErrorKind::CannotPromote);
    assert_eq!(store.committed(), []);
}

#[test]
fn before_commit_may_enlist_more_and_runs_again_after_a_change() {
    let (store, log) = (Store::durable(), Log::default());
    let first = Probe::new("a", Kind::Volatile, &log);
    let (changed, writer) = (first.clone(), store.clone());
    let second = Probe::new("b", Kind::Volatile, &log).on("before_commit", move || {
        changed.touch().unwrap();
        writer.write(1).unwrap();
    });
    Scope::default()
        .run(|| first.touch().and(second.touch()))
        .unwrap();
    assert_eq!(
        log.of("a"),
        ["before_commit", "before_commit", "prepare", "commit"]
    );
    assert_eq!(store.committed(), [1]);
}

#[test]
fn a_participant_that_changes_in_every_before_commit_is_an_error_and_not_a_hang() {
    struct Restless;

    impl Volatile for Restless {
        fn before_commit(&self) -> Result<(), txn_core::BoxError> {
            Ok(change()?)
        }
        fn commit(&self) {}
        fn rollback(&self) {}
    }

    fn change() -> Result<(), txn_core::Error> {
        current().enlist_once(Key::PER_TYPE, || Restless, |_| ())
    }

    watchdog(|| assert_eq!(kind(Scope::default().run(change)), ErrorKind::Misuse));
}

#[test]
fn work_in_prepare_is_refused_and_not_autocommitted() {
    let (store, log) = (Store::durable(), Log::default());
    let (writer, seen) = (store.clone(), log.clone());
    let probe = Probe::new("v", Kind::Volatile, &log).on("prepare", move || {
        let joined = Scope::default().run(|| writer.write(1));
        seen.push(format!("{:?}", [kind(writer.write(2)), kind(joined)]));
    });
    Scope::default().run(|| probe.touch()).unwrap();
    assert!(log.has("[Ended, Ended]"));
    assert_eq!(store.committed(), []);
}

#[test]
fn participants_and_hooks_that_hold_their_transaction_are_freed_with_it() {
    for end in End::ALL {
        let token = Arc::new(());
        let hold = || {
            let held = (current(), Arc::clone(&token));
            move || _ = &held
        };
        let timed = Scope::default().timeout(std::time::Duration::from_secs(3600));
        let mut handle = None;
        Form::Closure.call(Mode::Required, || {
            handle = Some(current());
            for kind in [Kind::Durable, Kind::Volatile] {
                let probe = Probe::new("p", kind, &Log::default()).on("never", hold());
                Scope::new(Mode::Nested).run(|| probe.touch())?;
            }
            txn_core::after_commit(hold());
            txn_core::after_rollback(hold());
            let dependent = current().dependent(Dependency::BlockCommit)?;
            dependent.run(|| timed.run(|| end.act()))
        });
        assert!(handle.is_some());
        assert_eq!(Arc::strong_count(&token), 1, "{end:?}");
    }
}

#[test]
fn a_resource_that_is_already_enlisted_is_still_refused_out_of_turn_and_too_late() {
    let store = Store::durable();
    let transaction = Scope::default().run(|| {
        store.write(1)?;
        let savepoint = Scope::new(Mode::Nested).open()?;
        assert_eq!(kind(store.write(2)), ErrorKind::Misuse);
        savepoint.commit()?;
        Outcome::Ok(current())
    });
    assert_eq!(
        kind(store.write_in(&transaction.unwrap(), 3)),
        ErrorKind::Ended
    );

    let late = store.clone();
    let probe = Probe::new("v", Kind::Volatile, &Log::default()).on("prepare", move || {
        assert_eq!(kind(late.write(5)), ErrorKind::Ended)
    });
    Scope::default()
        .run(|| store.write(4).and_then(|()| probe.touch()))
        .unwrap();
    assert_eq!(store.committed(), [1, 4]);
}

#[test]
fn handles_can_cross_a_catch_unwind() {
    fn is_unwind_safe<T: std::panic::UnwindSafe + std::panic::RefUnwindSafe>() {}
    is_unwind_safe::<(txn_core::Transaction, txn_core::OpenTransaction, Resource)>();
}
