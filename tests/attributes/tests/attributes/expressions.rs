//! `timeout`, `retry` and `isolation` from expressions.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use txn_attribute_tests::{Failure, Log, conflict, in_transaction, kind};
use txn_core::{ErrorKind, Isolation, Transaction, db_connection, transactional};

const HOUR: Duration = Duration::from_hours(1);
const LEVEL: Isolation = Isolation::Snapshot;

fn current() -> Transaction {
    Transaction::current().unwrap()
}

#[test]
fn constants_paths_and_arithmetic_reach_the_transaction() {
    #[transactional(timeout = 2 * HOUR, isolation = LEVEL)]
    fn constant() -> Result<(Option<Instant>, Isolation), Failure> {
        Ok((current().deadline(), current().isolation()))
    }
    #[transactional(isolation = Isolation::ReadCommitted)]
    fn path() -> Result<Isolation, Failure> {
        Ok(current().isolation())
    }
    let start = Instant::now();
    let (deadline, level) = constant().unwrap();
    assert!((start + 2 * HOUR..=Instant::now() + 2 * HOUR).contains(&deadline.unwrap()));
    assert_eq!((level, path().unwrap()), (LEVEL, Isolation::ReadCommitted));
}

#[tokio::test]
async fn each_call_reads_its_own_arguments() {
    #[transactional(timeout = timeout, isolation = (isolation))]
    #[db_connection]
    async fn level(timeout: Duration, isolation: Isolation) -> Result<Isolation, Failure> {
        tokio::task::yield_now().await;
        Ok(current().isolation())
    }
    for isolation in [Isolation::Snapshot, Isolation::ReadCommitted] {
        assert_eq!(level(Duration::MAX, isolation).await.unwrap(), isolation);
    }
    assert_eq!(
        kind(&level(Duration::ZERO, LEVEL).await),
        Some(ErrorKind::TimedOut)
    );
}

#[test]
fn an_expression_is_evaluated_once_before_the_scope_opens() {
    fn retries(log: &Log) -> u32 {
        assert!(!in_transaction());
        log.push("evaluated");
        2
    }
    #[transactional(retry = retries(log))]
    fn losing(log: &Log) -> Result<(), Failure> {
        log.push("attempt");
        conflict();
        Ok(())
    }
    let log = Log::default();
    assert_eq!(kind(&losing(&log)), Some(ErrorKind::Aborted));
    assert_eq!(log.take(), ["evaluated", "attempt", "attempt", "attempt"]);
}

#[tokio::test]
async fn a_lock_taken_in_an_expression_is_released_before_the_body() {
    #[transactional(timeout = *limit.lock().unwrap())]
    async fn is_free(limit: &Mutex<Duration>) -> Result<bool, Failure> {
        tokio::task::yield_now().await;
        Ok(limit.try_lock().is_ok())
    }
    let task = tokio::spawn(async { is_free(&Mutex::new(HOUR)).await });
    assert!(task.await.unwrap().unwrap());
}

#[derive(Clone)]
struct Worker {
    retries: u32,
    level: Isolation,
    attempts: u32,
}

const WORKER: Worker = Worker {
    retries: 2,
    level: LEVEL,
    attempts: 0,
};

#[transactional(retry = self.retries, isolation = self.level)]
impl Worker {
    pub fn borrowed(&mut self) -> Result<(), Failure> {
        self.attempts += 1;
        conflict();
        Ok(())
    }

    pub fn owned(self) -> Result<(u32, Isolation), Failure> {
        if current().attempt() <= self.retries {
            conflict();
        }
        Ok((current().attempt(), current().isolation()))
    }
}

#[test]
fn a_block_can_read_self() {
    let mut worker = WORKER;
    worker.borrowed().unwrap_err();
    assert_eq!(worker.attempts, 3);
    assert_eq!(worker.owned().unwrap(), (3, LEVEL));
}

#[tokio::test]
async fn self_and_arguments_can_be_read_under_async_trait() {
    #[async_trait]
    trait Job {
        async fn run(&mut self, extra: u32) -> Result<(), Failure>;
    }
    #[async_trait]
    impl Job for Worker {
        #[transactional(retry = self.retries + extra)]
        async fn run(&mut self, extra: u32) -> Result<(), Failure> {
            self.attempts += 1;
            conflict();
            Ok(())
        }
    }
    let mut worker = WORKER;
    worker.run(1).await.unwrap_err();
    assert_eq!(worker.attempts, 4);
}

#[test]
fn a_macro_can_pass_a_literal_or_an_expression() {
    macro_rules! deadline {
        ($limit:expr, $retries:expr, $level:expr) => {{
            #[transactional(timeout = $limit, retry = $retries, isolation = $level)]
            fn limited() -> Result<(bool, Isolation), Failure> {
                Ok((current().deadline().is_some(), current().isolation()))
            }
            limited().unwrap()
        }};
    }
    assert_eq!(deadline!("1h", 1, snapshot), (true, LEVEL));
    assert_eq!(deadline!(HOUR, WORKER.retries, LEVEL), (true, LEVEL));
}
