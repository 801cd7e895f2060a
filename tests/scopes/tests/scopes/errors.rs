//! Printing an error with its causes, and finding one inside another.

use std::error::Error as StdError;
use std::io;
use std::sync::Arc;

use txn_core::{BoxError, Error, ErrorKind, Scope, TxCell};
use txn_scope_tests::*;

fn aborted_by(cause: impl Into<BoxError>) -> Error {
    error(Scope::default().run(|| {
        current().abort(cause);
        OK
    }))
}

#[track_caller]
fn assert_once(text: &str, parts: &[&str]) {
    for part in parts {
        assert_eq!(text.matches(part).count(), 1, "{part:?} in {text:?}");
    }
}

#[test]
fn each_cause_and_each_piece_of_advice_is_printed_once() {
    let error = aborted_by(Error::with_cause(
        ErrorKind::Conflict,
        "try later",
        "row is busy",
    ));
    let parts = ["rolled back", "try later", "row is busy"];
    assert_once(&format!("{error}"), &parts);
    assert_eq!(format!("{error:#}"), format!("{error}"));
    for chain in [
        anyhow::Error::from(error.clone()),
        Failure::Txn(error).into(),
    ] {
        assert_once(&format!("{chain:#}"), &parts);
        assert_once(&format!("{:#}", chain.context("ordering")), &parts);
    }
}

#[test]
fn the_alternate_form_adds_the_causes_of_a_typed_cause_once() {
    #[derive(Debug, thiserror::Error)]
    #[error("could not save")]
    struct Save(#[source] Write);
    #[derive(Debug, thiserror::Error)]
    #[error("could not write: {0}")]
    struct Write(#[source] io::Error);

    let cause = Save(Write(io::Error::other("disk full")));
    let error = aborted_by(Error::with_cause(
        ErrorKind::Resource,
        "free some space",
        cause,
    ));
    assert_eq!(
        format!("{error:#}"),
        format!("{error}: could not write: disk full")
    );
    assert_once(
        &format!("{error:#}"),
        &["free some space", "could not save"],
    );
    assert!(anyhow::Error::from(error).chain().any(|it| it.is::<Save>()));
}

#[test]
fn an_inner_transaction_error_keeps_its_kind_in_the_chain() {
    let error = aborted_by(Error::new(ErrorKind::Conflict, "lost"));
    let inner = error.source().unwrap().downcast_ref::<Error>().unwrap();
    assert_eq!(
        (inner.kind(), inner.is_retryable()),
        (ErrorKind::Conflict, true)
    );
    assert!(inner.source().is_none());
}

#[test]
fn find_gives_the_outermost_error_under_wrappers_that_hide_it() {
    #[derive(Debug, thiserror::Error)]
    enum Outer {
        #[error(transparent)]
        Inner(Failure),
        #[error(transparent)]
        Any(anyhow::Error),
        #[error("while ordering")]
        Context(#[source] Failure),
    }
    let plain = Error::new(ErrorKind::TimedOut, "too slow");
    for ours in [
        aborted_by(plain.clone()),
        aborted_by(io::Error::other("typed")),
        plain,
    ] {
        let failure = || Failure::Txn(ours.clone());
        let wrappers: [BoxError; 6] = [
            failure().into(),
            Outer::Inner(failure()).into(),
            Outer::Any(ours.clone().into()).into(),
            Outer::Context(failure()).into(),
            io::Error::other(ours.clone()).into(),
            Arc::new(ours.clone()).into(),
        ];
        for wrapper in wrappers {
            let found = Error::find(&*wrapper).unwrap();
            assert_eq!(
                (found.kind(), found.to_string()),
                (ours.kind(), ours.to_string())
            );
        }
    }
}

#[test]
fn a_search_that_finds_nothing_leaves_later_chains_alone() {
    assert!(Error::find(&Failure::App).is_none());
    assert!(Error::new(ErrorKind::Ended, "over").source().is_none());
}

#[test]
fn a_wrapper_that_prints_the_error_can_give_it_as_its_source() {
    #[derive(Debug)]
    struct Shown(Error);
    impl std::fmt::Display for Shown {
        fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            self.0.fmt(f)
        }
    }
    impl StdError for Shown {
        fn source(&self) -> Option<&(dyn StdError + 'static)> {
            Some(self.0.as_source())
        }
    }
    let wrapper = io::Error::other(Shown(Error::new(ErrorKind::TimedOut, "too slow")));
    assert_eq!(Error::find(&wrapper).unwrap().to_string(), "too slow");
    assert_eq!(
        format!("{:#}", anyhow::Error::from(wrapper)),
        "too slow: TimedOut"
    );
}

#[test]
fn a_conflict_under_a_transparent_wrapper_is_retried() {
    let attempt = Scope::default().retry(1).run(|| {
        if current().attempt() == 1 {
            current().abort(Failure::Txn(Error::new(ErrorKind::Conflict, "lost")));
        }
        Ok::<_, Error>(current().attempt())
    });
    assert_eq!(attempt.unwrap(), 2);
}

#[test]
fn a_conflict_in_memory_speaks_of_the_level_and_then_of_what_retry_repeats() {
    let cell = TxCell::new(0);
    let text = error(Scope::default().run(|| {
        let seen = cell.get()?;
        Scope::new(txn_core::Mode::RequiresNew).run(|| cell.set(5))?;
        cell.set(seen + 1)
    }))
    .to_string();
    let places =
        ["`isolation`", "`retry", "repeats outside effects"].map(|it| text.find(it).unwrap());
    assert!(places.is_sorted(), "{text}");
}
