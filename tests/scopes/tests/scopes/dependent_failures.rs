//! What a root learns about a dependent that failed.

use std::time::Duration;

use txn_core::{Dependency, Dependent, Error, ErrorKind, Mode, Scope, transactional};
use txn_scope_tests::*;

/// The error of a scope whose dependent does `work` on a thread, while the commit waits.
fn heard(mode: Mode, work: fn(Dependent) -> Outcome) -> Error {
    let outer = (mode == Mode::Nested).then(|| Scope::default().begin().unwrap());
    let error = error(Scope::new(mode).run(|| {
        let dependent = current().dependent(Dependency::BlockCommit)?;
        std::thread::spawn(move || {
            std::thread::sleep(Duration::from_millis(5));
            work(dependent)
        });
        OK
    }));
    outer.into_iter().for_each(|it| it.complete().unwrap());
    assert_eq!(error.kind(), ErrorKind::Aborted);
    error
}

#[track_caller]
fn assert_ends(error: &Error, end: &str) {
    assert!(error.to_string().ends_with(end), "{error}");
}

#[test]
fn the_root_has_the_text_of_the_error_or_panic() {
    for mode in [Mode::Required, Mode::Nested] {
        let error = heard(mode, |it| it.run(|| FAIL));
        assert_ends(&error, "returned an error: the application failed");
        assert_ends(
            &heard(mode, |it| it.run(|| explode())),
            "panicked: scripted panic",
        );
    }
}

#[test]
fn so_has_the_root_of_a_task() {
    Executor::TokioMultiThread.run(async {
        for (end, text) in [
            (End::Err, "the application failed"),
            (End::Panic, "scripted panic"),
        ] {
            let mut task = None;
            let result = Scope::default().run_async(async {
                let dependent = current().dependent(Dependency::BlockCommit)?;
                task = Some(tokio::spawn(dependent.run_async(async move {
                    yield_now().await;
                    Scope::default().run_async(async { end.act() }).await
                })));
                OK
            });
            assert_ends(&error(result.await), text);
            assert_eq!(task.unwrap().await.is_err(), end == End::Panic);
        }
    });
}

#[test]
fn a_function_that_failed_inside_it_is_named_too() {
    #[transactional]
    fn reserve(end: End) -> Outcome {
        end.act()
    }
    let error = heard(Mode::Required, |it| it.run(|| reserve(End::Err)));
    assert_eq!(error.doomed_by().unwrap().function(), Some("reserve"));
    assert_ends(&error, "the application failed");
    let error = heard(Mode::Required, |it| it.run(|| reserve(End::Panic)));
    assert_ends(&error, "scripted panic");
}

#[test]
fn an_earlier_cause_stands() {
    let error = heard(Mode::Required, |it| {
        it.run(|| {
            current().abort("the first cause");
            FAIL
        })
    });
    assert_ends(&error, "the first cause");
}

#[test]
fn a_doomed_root_does_not_wait_for_a_dependent_that_goes_on() {
    watchdog(|| {
        let (log, root) = (Log::default(), Scope::default().begin().unwrap());
        let dependent = current().dependent(Dependency::BlockCommit).unwrap();
        std::thread::scope(|threads| {
            threads.spawn(|| {
                dependent.run(|| {
                    Scope::default().run(|| FAIL).unwrap_err();
                    wait_until(|| log.has("ended"));
                    OK
                })
            });
            assert_eq!(kind(root.complete()), ErrorKind::Aborted);
            log.push("ended");
        });
    });
}
