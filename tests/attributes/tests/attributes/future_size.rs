//! A wrapper that held its body twice would double the future at each level of a call chain.

use txn_attribute_tests::Failure;

const ALLOWED_PER_LEVEL: usize = 256;

type Aliased = Result<u8, Failure>;

macro_rules! chain {
    ($module:ident, $output:ty, $(#[$attr:meta])*) => {
        mod $module {
            use super::*;

            async fn f0(seed: &u8) -> $output {
                let buffer = [*seed; 1024];
                tokio::task::yield_now().await;
                Ok(buffer[usize::from(*seed)])
            }
            chain!(@ $output, [$(#[$attr])*] f0 f1 f2 f3 f4 f5 f6 f7 f8 f9 f10);

            pub fn growth() -> Vec<usize> {
                macro_rules! size {
                    ($f:ident) => { size_of_val(&$f(&0)) };
                }
                let sizes = [
                    size!(f0), size!(f1), size!(f2), size!(f3), size!(f4), size!(f5),
                    size!(f6), size!(f7), size!(f8), size!(f9), size!(f10),
                ];
                assert_eq!(futures::executor::block_on(send(f10(&7))).unwrap(), 7);
                sizes.windows(2).map(|pair| pair[1] - pair[0]).collect()
            }
        }
    };
    (@ $output:ty, [$($attrs:tt)*] $callee:ident $caller:ident $($rest:ident)*) => {
        $($attrs)*
        async fn $caller(seed: &u8) -> $output {
            $callee(seed).await
        }
        chain!(@ $output, [$($attrs)*] $caller $($rest)*);
    };
    (@ $output:ty, $attrs:tt $last:ident) => {};
}

fn send<F: Send>(future: F) -> F {
    future
}

chain!(plain, Result<u8, Failure>,);
chain!(scoped, Result<u8, Failure>, #[txn_core::transactional]);
chain!(aliased, Aliased, #[txn_core::transactional]);
chain!(retrying, Result<u8, Failure>, #[txn_core::transactional(retry = 1)]);
chain!(mapped, Result<u8, Failure>, #[txn_core::transactional(map_err = Failure::Transaction)]);
chain!(kept, Result<u8, Failure>, #[txn_core::db_connection] #[txn_core::transactional]);

fn assert_within_allowance(growth: &[usize]) {
    let plain = plain::growth();
    let added: Vec<_> = growth
        .iter()
        .zip(plain)
        .map(|(ours, plain)| ours - plain)
        .collect();
    assert!(
        added.iter().all(|&bytes| bytes <= ALLOWED_PER_LEVEL),
        "{added:?}"
    );
}

#[test]
fn a_scope_adds_a_fixed_amount() {
    assert_within_allowance(&scoped::growth());
}

#[test]
fn so_does_one_that_returns_an_alias() {
    assert_within_allowance(&aliased::growth());
}

#[test]
fn so_does_one_that_retries() {
    assert_within_allowance(&retrying::growth());
}

#[test]
fn so_does_one_that_keeps_connections() {
    assert_within_allowance(&kept::growth());
}

#[test]
fn so_does_one_that_maps_its_errors() {
    assert_within_allowance(&mapped::growth());
}
