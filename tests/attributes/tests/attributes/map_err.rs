//! `map_err`, for error types that have no conversion.

use std::cell::Cell;
use std::fmt::{Debug, Display};
use std::rc::Rc;

use async_trait::async_trait;
use futures::executor::block_on;
use txn_attribute_tests::{Log, conflict, in_transaction};
use txn_core::{ErrorKind, Transaction, auto_complete, db_connection, transactional};

/// Shaped like a web framework's: not `Send`, and made by generic functions.
#[derive(Debug, PartialEq)]
struct Response(u16, Rc<str>);

type Handled<T = ()> = Result<T, Response>;

fn internal<T: Debug + Display + 'static>(error: T) -> Response {
    Response(500, error.to_string().into())
}

fn refused() -> Response {
    Response(400, "refused".into())
}

fn attempt() -> u32 {
    Transaction::current().unwrap().attempt()
}

#[test]
fn a_failed_commit_is_converted_and_the_errors_of_the_body_are_not() {
    fn body(log: &Log, step: u8) -> Handled<u8> {
        log.watch();
        match step {
            0 => {}
            1 => return Err(refused()),
            _ => txn_core::before_commit(|| Err("vetoed".into())).unwrap(),
        }
        Ok(step)
    }
    #[transactional(map_err = internal)]
    fn blocking(log: &Log, step: u8) -> Result<u8, Response> {
        body(log, step)
    }
    #[transactional(map_err = internal)]
    #[db_connection]
    async fn awaiting(log: &Log, step: u8) -> Handled<u8> {
        std::future::ready(()).await;
        body(log, step)
    }
    let log = Log::default();
    let forms: [fn(&Log, u8) -> Handled<u8>; 2] =
        [blocking, |log, step| block_on(awaiting(log, step))];
    for call in forms {
        assert_eq!(call(&log, 0), Ok(0));
        assert_eq!(call(&log, 1), Err(refused()));
        let Response(status, text) = call(&log, 2).unwrap_err();
        assert!(status == 500 && text.ends_with("vetoed"), "{text}");
        assert_eq!(log.take(), ["commit", "rollback", "rollback"]);
    }
}

#[test]
fn a_closure_infers_its_argument_and_can_use_those_of_the_function() {
    #[transactional(map_err = |error| (code, error.kind()), mandatory)]
    fn numbered(code: u8) -> Result<u8, (u8, ErrorKind)> {
        Ok(code)
    }
    assert_eq!(numbered(7), Err((7, ErrorKind::NoTransaction)));
}

#[test]
fn an_ignored_opaque_error_still_dooms_the_root() {
    #[transactional(map_err = internal)]
    fn inner() -> Handled {
        Err(refused())
    }
    #[transactional(map_err = |error| error.kind())]
    fn outer() -> Result<(), ErrorKind> {
        assert_eq!(inner(), Err(refused()));
        Ok(())
    }
    assert_eq!(outer(), Err(ErrorKind::Aborted));
}

#[test]
fn a_conflict_is_retried_behind_an_opaque_error_and_nothing_else_is() {
    #[transactional(retry = 5, map_err = internal)]
    async fn contended(attempts: &mut u32) -> Handled {
        *attempts = attempt();
        if *attempts < 3 {
            conflict();
        }
        std::future::ready(Err(refused())).await
    }
    let mut attempts = 0;
    assert_eq!(block_on(contended(&mut attempts)), Err(refused()));
    assert_eq!(attempts, 3);
}

#[test]
fn it_is_called_once_after_the_last_attempt_outside_the_transaction() {
    #[transactional(retry = 2, map_err = |_| (attempts.get(), in_transaction()))]
    fn losing(attempts: &Cell<u32>) -> Result<(), (u32, bool)> {
        attempts.set(attempt());
        conflict();
        Ok(())
    }
    assert_eq!(losing(&Cell::new(0)), Err((3, false)));
}

#[test]
fn commit_on_sees_the_error_of_the_body() {
    #[transactional(retry = 1)]
    #[auto_complete(commit_on = Response(400, _), map_err = internal)]
    fn respond(log: &Log, status: u16) -> Handled {
        log.watch();
        Err(Response(status, "no".into()))
    }
    let log = Log::default();
    assert_eq!(respond(&log, 400).unwrap_err().0, 400);
    assert_eq!(respond(&log, 409).unwrap_err().0, 409);
    assert_eq!(log.take(), ["commit", "rollback"]);
}

#[test]
fn a_block_hands_it_down_and_a_method_can_replace_it() {
    struct Shop(u16);

    #[transactional(mandatory, map_err = |_| self.0)]
    impl Shop {
        pub fn inherits(&self) -> Result<u16, u16> {
            Ok(self.0)
        }

        #[auto_complete(map_err = |error| error.kind())]
        pub fn votes(&self) -> Result<u16, ErrorKind> {
            Ok(self.0)
        }

        #[transactional(mandatory)]
        pub fn replaces(&self) -> Result<u16, txn_core::Error> {
            Ok(self.0)
        }
    }
    assert_eq!(Shop(503).inherits(), Err(503));
    assert_eq!(Shop(503).votes(), Err(ErrorKind::NoTransaction));
    assert_eq!(
        Shop(503).replaces().unwrap_err().kind(),
        ErrorKind::NoTransaction
    );
}

#[tokio::test]
async fn it_works_under_async_trait_and_the_future_stays_send() {
    #[async_trait]
    trait Store {
        async fn name(&self, prefix: &str) -> Result<&str, ErrorKind>;
        async fn count(&mut self) -> Result<(), ErrorKind>;
    }
    struct Shop(String, u32);

    #[async_trait]
    #[transactional(map_err = |error| error.kind())]
    impl Store for Shop {
        async fn name(&self, prefix: &str) -> Result<&str, ErrorKind> {
            tokio::task::yield_now().await;
            self.0.strip_prefix(prefix).ok_or(ErrorKind::Misuse)
        }

        #[transactional(retry = 2, map_err = |error| error.kind())]
        #[auto_complete(commit_on = ErrorKind::Ended)]
        async fn count(&mut self) -> Result<(), ErrorKind> {
            self.1 += 1;
            tokio::task::yield_now().await;
            conflict();
            Ok(())
        }
    }
    let task = tokio::spawn(async {
        let mut shop = Shop("a shop".into(), 0);
        assert_eq!(shop.name("a ").await, Ok("shop"));
        assert_eq!(shop.count().await, Err(ErrorKind::Aborted));
        shop.1
    });
    assert_eq!(task.await.unwrap(), 3);
}

#[tokio::test]
async fn a_future_that_borrows_can_be_spawned() {
    #[transactional(map_err = std::io::Error::other)]
    #[auto_complete(commit_on = error if error.kind() == std::io::ErrorKind::NotFound)]
    async fn first(words: &[String]) -> std::io::Result<&str> {
        tokio::task::yield_now().await;
        Ok(&words[0])
    }
    let task = tokio::spawn(async { first(&["one".into()]).await.map(str::len) });
    assert_eq!(task.await.unwrap().unwrap(), 3);
}
