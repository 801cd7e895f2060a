//! A binary of its own, because it replaces the global allocator.

use std::pin::pin;
use std::task::Poll;

use txn_core::participant::{AsyncDurable, BoxFuture, CommitError, Resource};
use txn_core::{BoxError, Mode, Scope, transactional};
use txn_scope_tests::{OK, Outcome, current, poll_once, yield_now};

const INNER: [Mode; 7] = [
    Mode::Required,
    Mode::Nested,
    Mode::RequiresNew,
    Mode::Suppress,
    Mode::Supported,
    Mode::Mandatory,
    Mode::Disabled,
];

fn allocations(work: impl FnOnce() -> Outcome) -> u64 {
    allocation_counter::measure(|| work().unwrap()).count_total
}

fn finish(future: impl Future<Output = Outcome>) -> Outcome {
    let mut future = pin!(future);
    loop {
        if let Poll::Ready(result) = poll_once(&mut future) {
            return result;
        }
    }
}

/// Each chain of a root and two scopes inside it.
fn chains() -> impl Iterator<Item = [Scope; 3]> {
    let pairs = INNER.into_iter().flat_map(|a| INNER.map(|b| (a, b)));
    (pairs.filter(|&pair| pair != (Mode::Suppress, Mode::Mandatory)))
        .map(|(a, b)| [Mode::Required, a, b].map(Scope::new))
}

#[test]
fn the_counter_sees_a_transaction_that_is_used() {
    let used = || Scope::default().run(|| Ok(current().check()?));
    assert!(allocations(used) > 0);
}

#[test]
fn empty_closures_allocate_nothing() {
    for chain @ [a, b, c] in chains() {
        let count = allocations(|| a.run(|| b.run(|| c.run(|| OK))));
        assert_eq!(count, 0, "{chain:?}");
    }
}

#[test]
fn empty_guards_allocate_nothing() {
    for chain @ [a, b, c] in chains() {
        let count = allocations(|| {
            let (a, b, c) = (a.begin()?, b.begin()?, c.begin()?);
            c.complete()?;
            b.complete()?;
            Ok(a.complete()?)
        });
        assert_eq!(count, 0, "{chain:?}");
    }
}

#[test]
fn empty_futures_allocate_nothing_whether_or_not_they_yield() {
    for chain @ [a, b, c] in chains() {
        for yields in 0..3 {
            let body = async {
                for _ in 0..yields {
                    yield_now().await;
                }
                OK
            };
            let count = allocations(|| finish(a.run_async(b.run_async(c.run_async(body)))));
            assert_eq!(count, 0, "{yields} yields in {chain:?}");
        }
    }
}

#[test]
fn empty_annotated_functions_allocate_nothing() {
    #[transactional(retry = 2)]
    async fn root() -> Outcome {
        step().await?;
        step().await?;
        audit()
    }

    #[transactional(nested)]
    async fn step() -> Outcome {
        yield_now().await;
        joined()
    }

    #[transactional(requires_new)]
    fn audit() -> Outcome {
        joined()
    }

    #[transactional(manual)]
    fn joined() -> Outcome {
        txn_core::set_complete();
        OK
    }

    assert_eq!(allocations(|| finish(root())), 0);
}

struct Database;

impl AsyncDurable for Database {
    fn commit_single_phase(&self) -> BoxFuture<'_, Result<(), CommitError>> {
        Box::pin(async { Ok(()) })
    }

    fn rollback(&self) -> BoxFuture<'_, Result<(), BoxError>> {
        Box::pin(async { Ok(()) })
    }
}

#[test]
fn one_async_resource_costs_five_allocations_however_many_statements() {
    let resource = Resource::new("the database");
    for statements in [1, 50] {
        let body = async {
            for _ in 0..statements {
                current().enlist_durable_async(&resource, || Ok(Database), |_| ())?;
                yield_now().await;
            }
            OK
        };
        // The state, the participant, the protocol, and the participant's `flush` and commit.
        assert_eq!(allocations(|| finish(Scope::default().run_async(body))), 5);
    }
}
