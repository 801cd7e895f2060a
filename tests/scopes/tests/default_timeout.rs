//! Alone in its process, because the default is process-wide.

use std::time::{Duration, Instant};

use futures::executor::block_on;
use txn_core::{Error, ErrorKind, Mode, OpenTransaction, Scope, set_default_timeout};
use txn_scope_tests::{OK, Store, current, kind, watchdog};

const HOUR: Duration = Duration::from_secs(3600);

fn deadline(scope: Scope) -> Option<Instant> {
    scope.run(|| Ok::<_, Error>(current().deadline())).unwrap()
}

#[test]
fn the_process_default_limits_new_roots_that_name_no_timeout() {
    watchdog(|| {
        assert_eq!(deadline(Scope::default()), None);
        only_new_roots_take_it();
        a_roots_own_timeout_replaces_it();
        nothing_commits_after_it();
        set_default_timeout(None);
        assert_eq!(deadline(Scope::default()), None);
    });
}

fn only_new_roots_take_it() {
    let running = Scope::default().begin().unwrap();
    set_default_timeout(HOUR);
    assert_eq!(deadline(Scope::default()), None);
    assert_eq!(deadline(Scope::new(Mode::Nested)), None);
    let savepoint = Scope::new(Mode::Nested).open().unwrap();
    assert_eq!(savepoint.transaction().deadline(), None);
    savepoint.commit().unwrap();

    let start = Instant::now();
    let limit = deadline(Scope::new(Mode::RequiresNew)).unwrap();
    assert!((start + HOUR..=Instant::now() + HOUR).contains(&limit));
    running.complete().unwrap();
}

fn a_roots_own_timeout_replaces_it() {
    set_default_timeout(Duration::ZERO);
    assert_eq!(kind(Scope::default().run(|| OK)), ErrorKind::TimedOut);
    assert!(deadline(Scope::default().timeout(Duration::MAX)) > Some(Instant::now() + HOUR));
    Scope::new(Mode::Supported).run(|| OK).unwrap();
    set_default_timeout(Duration::MAX);
    Scope::default().run(|| OK).unwrap();
}

fn nothing_commits_after_it() {
    let limit = Duration::from_millis(20);
    set_default_timeout(Some(limit));
    let store = Store::durable();
    let slow = || store.write(1).map(|()| std::thread::sleep(2 * limit));
    assert_eq!(kind(Scope::default().run(slow)), ErrorKind::TimedOut);

    let guard = Scope::default().begin().unwrap();
    let _perhaps_late = slow();
    assert_eq!(kind(guard.complete()), ErrorKind::TimedOut);

    let open = OpenTransaction::begin().unwrap();
    let _perhaps_late = open.enter(slow);
    assert_eq!(kind(open.commit()), ErrorKind::TimedOut);

    let endless = Scope::default().run_async(std::future::pending::<Result<(), Error>>());
    assert_eq!(kind(block_on(endless)), ErrorKind::TimedOut);
    assert_eq!(store.committed(), []);
}
