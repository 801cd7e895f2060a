//! What MySQL does differently from MariaDB.

use txn_core::testing::sandbox;
use txn_test_servers::Server;

use crate::ordinary::{
    assert_a_row_that_cannot_roll_back_is_in_doubt, assert_the_log_looks_hand_written,
};
use crate::support::Engine::MariaDb;
use crate::support::*;

#[test]
#[ignore = "needs MySQL; run scripts/test"]
fn the_binary_log_looks_hand_written_with_or_without_a_coordinator() {
    assert_the_log_looks_hand_written(&Server::mysql(&[]));
}

#[test]
#[ignore = "needs MySQL; run scripts/test"]
fn temporary_tables_work_and_those_that_cannot_roll_back_are_noticed() {
    let server = Server::mysql(&[]);
    let url = server.url();
    each(Via::all(&[MariaDb]), async move |via| {
        let store = Store::on(&url);
        let copy = async |id, url| {
            let db = Handle::open(via, url, 1).await;
            let body = async {
                db.run("CREATE TEMPORARY TABLE scratch (id BIGINT)").await?;
                db.run(&format!("INSERT INTO scratch VALUES ({id})"))
                    .await?;
                db.run("INSERT INTO item SELECT id FROM scratch").await
            };
            via.transaction(body).await.unwrap();
        };
        copy(7, &store.url).await;
        // There it takes a setting that not every login may make.
        thread_of(|| sandbox(|| via.block_on(copy(8, &store.admin_url))));
        assert_eq!(store.committed(), [7]);
        assert_a_row_that_cannot_roll_back_is_in_doubt(via, &store).await;
    });
}

#[test]
#[ignore = "needs MySQL; run scripts/test"]
fn two_databases_commit_as_one_and_recover_through_every_driver() {
    let server = Server::mysql(&[]);
    let url = server.url();
    each(Via::all(&[MariaDb]), async move |via| {
        let pair = Pair::on(via, [Store::on(&url), Store::on(&url)], 1).await;
        via.transaction(pair.insert(1)).await.unwrap();
        assert_eq!(pair.has(1), [true; 2]);

        let hash = |hash: u32, byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193);
        let format = pair.stores[1].name.bytes().fold(0x811c_9dc5, hash) & 0x7fff_ffff;
        let xid = format!(
            "'txn1.{}.0123456789abcdefghijklmnop.1000000','second.first',{format}",
            pair.name
        );
        let left =
            format!("XA START {xid};INSERT INTO item VALUES (2);XA END {xid};XA PREPARE {xid}");
        Plain::connect(&pair.stores[1].admin_url).run(&left);
        pair.settle();
        pair.stores[1]
            .admin
            .run("SET innodb_lock_wait_timeout = 1; INSERT INTO item VALUES (2)");
    });
}
