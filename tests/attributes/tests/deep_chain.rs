//! A binary of its own, for the remedy that the manual gives. At the default limit even 26 plain
//! `async fn`s that each await an inner async block cannot be proved `Send`.

#![recursion_limit = "256"]

use txn_core::{Error, transactional};

macro_rules! chain {
    ($callee:ident $caller:ident $($rest:ident)*) => {
        #[transactional]
        async fn $caller() -> Result<u8, Error> {
            Ok($callee().await? + 1)
        }
        chain!($caller $($rest)*);
    };
    ($last:ident) => {};
}

#[tokio::test]
async fn a_send_chain_of_thirty_two_needs_only_the_documented_limit() {
    async fn f0() -> Result<u8, Error> {
        tokio::task::yield_now().await;
        Ok(0)
    }
    chain!(
        f0 f1 f2 f3 f4 f5 f6 f7 f8 f9 f10 f11 f12 f13 f14 f15 f16
        f17 f18 f19 f20 f21 f22 f23 f24 f25 f26 f27 f28 f29 f30 f31 f32
    );
    assert_eq!(tokio::spawn(f32()).await.unwrap().unwrap(), 32);
}
