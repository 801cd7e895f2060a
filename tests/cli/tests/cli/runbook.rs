//! Each situation of the runbook that is about a transaction.

use serde_json::{Value, json};
use txn_crash_tests::Engine::{MariaDb, Postgres, Rusqlite};
use txn_crash_tests::{Bank, Engine, Process, Scratch, Site};
use txn_test_servers::{Kind, Proxy, Server, shared_url, unique_name};

use crate::support::{PROGRAM, Txn, as_login};

/// `orders` holds the decisions, and `billing` has the branches.
struct Shop {
    bank: Bank,
    _databases: [Scratch; 2],
}

const PAIRS: [[Engine; 2]; 4] = [
    [Postgres, Postgres],
    [MariaDb, Postgres],
    [MariaDb, MariaDb],
    [Rusqlite, MariaDb],
];

fn scratch(name: &str, engine: Engine) -> Scratch {
    match engine {
        Postgres => Scratch::on_server(name, engine, &shared_url(Kind::Postgres)),
        MariaDb => Scratch::on_server(name, engine, &shared_url(Kind::MySql)),
        _ => Scratch::in_file(name, engine),
    }
}

fn url(site: &Site) -> String {
    format!(
        "{}{}",
        if site.engine.can_prepare() {
            ""
        } else {
            "sqlite:"
        },
        site.address
    )
}

impl Shop {
    fn new([holder, branch]: [Engine; 2]) -> Shop {
        Shop::on([scratch("orders", holder), scratch("billing", branch)])
    }

    fn on(databases: [Scratch; 2]) -> Shop {
        let bank = Bank::found(
            PROGRAM,
            databases.iter().map(|it| it.site.clone()).collect(),
            1,
        );
        Shop {
            bank,
            _databases: databases,
        }
    }

    fn txn(&self) -> Txn {
        self.txn_with_holder_at(&url(&self.bank.sites[0]))
    }

    fn txn_with_holder_at(&self, holder: &str) -> Txn {
        Txn::on(&[("orders", holder), ("billing", &url(&self.bank.sites[1]))])
    }

    /// An instance that has stopped just before or just after its commit point.
    fn freeze(&self, id: i64, is_decided: bool) -> Process {
        let mut process = self.bank.start();
        process.send(
            [
                "pause 1 commit Prepared billing",
                "pause 1 commit Decided orders",
            ][usize::from(is_decided)],
        );
        process.send(&format!("transfer {id} 0 orders billing"));
        process.expect("paused");
        process
    }

    fn has_committed(&self, id: i64) -> bool {
        self.txn().run("recover", 0);
        self.txn().run("status", 0).says("All is well");
        self.bank.audit(&[]).contains(&id)
    }
}

fn only(txn: &Txn) -> Value {
    let mut all = txn.json("branches", 1)["transactions"].take();
    assert_eq!(all.as_array().unwrap().len(), 1, "{all}");
    all[0].take()
}

fn id_of(stuck: &Value) -> &str {
    stuck["id"].as_str().unwrap()
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn a_killed_instance() {
    for shop in PAIRS.map(Shop::new) {
        for (id, is_decided, outcome) in [(1, true, "commit"), (2, false, "unknown")] {
            shop.freeze(id, is_decided).kill();
            let txn = shop.txn();
            txn.run("status", 1).says("1 transaction is unresolved");
            let stuck = only(&txn);
            assert_eq!(
                ["outcome", "coordinator", "branches", "holders"].map(|it| stuck[it].clone()),
                [
                    json!(outcome),
                    json!(shop.bank.name),
                    json!(["billing"]),
                    json!(["orders"])
                ]
            );
            assert_eq!(shop.bank.prepared(), 1);
            let done = txn.json("recover", 0);
            assert_eq!(
                (&done["committed"], &done["rolled_back"]),
                (&json!(u8::from(is_decided)), &json!(u8::from(!is_decided)))
            );
            assert_eq!(shop.has_committed(id), is_decided);
        }
    }
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn a_frozen_instance() {
    for shop in [[Postgres, Postgres], [MariaDb, MariaDb]].map(Shop::new) {
        let (_frozen, txn) = (shop.freeze(1, false), shop.txn());
        txn.run("recover", 1).says("end its sessions");
        let stuck = only(&txn);
        txn.run(&format!("resolve {} --rollback --yes", id_of(&stuck)), 1)
            .says("may yet commit");
        for session in stuck["sessions"].as_array().unwrap() {
            let site = shop
                .bank
                .sites
                .iter()
                .find(|it| session["database"] == it.name)
                .unwrap();
            site.run(session["end_with"].as_str().unwrap());
        }
        assert!(!shop.has_committed(1));
    }
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn a_holder_that_is_down_or_silent() {
    let mut server = Server::start(Kind::Postgres);
    let shop = Shop::on([
        Scratch::on_server("orders", Postgres, &server.url()),
        scratch("billing", Postgres),
    ]);
    shop.freeze(1, true).kill();
    let silent = Proxy::start(&shop.bank.sites[0].address);
    silent.stall_all();
    shop.txn_with_holder_at(&silent.url())
        .run("status", 1)
        .says("no answer")
        .says("1 transaction");

    server.kill();
    let txn = shop.txn();
    txn.run("status", 1)
        .says("DOWN")
        .says("`orders`")
        .says("1 transaction is unresolved");
    txn.run("recover", 1)
        .says("unknown")
        .says("Only `orders` knows");
    assert_eq!(only(&txn)["outcome"], "unknown");
    server.restart();
    assert!(shop.has_committed(1));
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn a_holder_that_is_lost() {
    for shop in [[Postgres, Postgres], [Rusqlite, MariaDb]].map(Shop::new) {
        let holder = url(&shop.bank.sites[0]);
        let (whole, lost) = (
            shop.txn(),
            shop.txn_with_holder_at(&format!("{holder}_lost")),
        );
        for (id, is_decided, way, wrong_way) in [
            (1, true, "--commit", "--rollback"),
            (2, false, "--rollback", "--commit"),
        ] {
            shop.freeze(id, is_decided).kill();
            let resolve = format!("resolve {}", id_of(&only(&lost)));
            whole
                .run(&format!("{resolve} {wrong_way} --yes"), 1)
                .says(if is_decided {
                    "has committed"
                } else {
                    "has rolled back"
                });
            lost.run(&format!("{resolve} {way}"), 2)
                .says("cannot be reached")
                .says("--yes");
            if is_decided {
                lost.answering(&format!("{resolve} {way}"), "")
                    .exits(1)
                    .says("nothing was changed");
                let forgetful = Txn::on(&[("billing", &url(&shop.bank.sites[1]))]);
                forgetful
                    .run(&format!("{resolve} {wrong_way} --yes"), 2)
                    .says("--db orders=URL");
            } else if shop.bank.sites[0].engine == Postgres {
                let locked_out = shop.txn_with_holder_at(&as_login(&holder, "nobody"));
                locked_out
                    .run(&format!("{resolve} {wrong_way} --yes"), 1)
                    .says("is not lost");
            }
            assert_eq!(shop.bank.prepared(), 1);
            lost.answering(&format!("{resolve} {way}"), "y")
                .exits(0)
                .says("Go ahead?")
                .says("Committed");
            assert_eq!(
                (shop.bank.prepared(), shop.has_committed(id)),
                (0, is_decided)
            );
        }
    }
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn a_branch_that_was_rolled_back_by_hand() {
    let shop = Shop::new([Postgres; 2]);
    shop.freeze(1, true).kill();
    let (txn, id) = (shop.txn(), id_of(&only(&shop.txn())).to_owned());
    txn.run(&format!("forget {id} --yes"), 1)
        .says("not damaged");
    shop.txn_with_holder_at("sqlite:lost.db")
        .run(&format!("resolve {id} --rollback --yes"), 0)
        .says("rolled back 1");
    assert_eq!(only(&txn)["outcome"], "damaged");
    txn.run("recover", 1).says("Repair the data");
    txn.run(&format!("forget {id} --yes"), 0);
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn databases_under_wrong_names_are_left_alone() {
    let shop = Shop::new([Postgres; 2]);
    shop.freeze(1, true).kill();
    let [orders, billing] = [0, 1].map(|at| url(&shop.bank.sites[at]));
    let swapped = Txn::on(&[("orders", &billing), ("billing", &orders)]);
    swapped.run("status", 1).says("--db billing=URL");
    swapped.run("recover", 2).says("nothing was changed");
    Txn::on(&[("billing", &billing)])
        .run("recover", 1)
        .says("--db orders=URL");

    // Another application shares `billing`, and has an `orders` of its own.
    let elsewhere = scratch("orders", Postgres);
    let other = Bank::found(
        PROGRAM,
        vec![elsewhere.site.clone(), shop.bank.sites[1].clone()],
        1,
    );
    let mut process = other.start();
    process.send("transfer 1 0 orders billing");
    process.result();
    let theirs = shop.txn_with_holder_at(&elsewhere.site.address);
    theirs.run("recover", 2).says("--coordinator NAME");
    theirs.run(&format!("recover --coordinator {}", other.name), 0);
    let mixed_up = Txn::on(&[
        ("orders", &elsewhere.site.address),
        ("billing", &billing),
        ("third", &orders),
    ]);
    mixed_up
        .run("recover --yes", 2)
        .says("knows `third` as `orders`");
    assert!(shop.bank.prepared() == 1 && shop.has_committed(1));
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn looking_needs_only_a_login_that_reads() {
    let (shop, login) = (Shop::new([MariaDb, Postgres]), unique_name("reader"));
    let [orders, billing] = [0, 1].map(|at| &shop.bank.sites[at]);
    orders.run(&format!("CREATE USER {login};GRANT SELECT ON * TO {login};/*!80000 GRANT XA_RECOVER_ADMIN ON *.* TO {login} */"));
    billing.run(&format!("CREATE ROLE {login} LOGIN PASSWORD 'hunter2';ALTER ROLE {login} SET default_transaction_read_only = on"));
    let reader = Txn::on(&[
        ("orders", &as_login(&orders.address, &login)),
        (
            "billing",
            &as_login(&billing.address, &format!("{login}:hunter2")),
        ),
    ]);
    for words in ["status", "branches", "outbox list", "recover"] {
        shop.txn().run(words, 0);
    }
    // Nothing has made a table.
    [orders, billing].iter().for_each(|it| it.run("CREATE TABLE txn_decision (n INT);CREATE TABLE txn_outbox (n INT);DROP TABLE txn_decision, txn_outbox"));

    shop.freeze(1, true).kill();
    reader
        .run("status", 1)
        .says("needs `SELECT` on `txn_decision`")
        .hides("hunter2");
    billing.run(&format!("GRANT SELECT ON txn_decision TO {login}"));
    reader.run("branches", 1).says("commit").hides("problem");
    assert!(shop.has_committed(1));
    shop.freeze(2, false).kill();
    reader
        .run("branches", 1)
        .says("unknown")
        .says("a read cannot prove");
    assert!(!shop.has_committed(2));
}

/// As `8e2fc7b` left them: under the role that the body took, and naming several possible holders.
#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn branches_of_the_first_release() {
    let (shop, role) = (Shop::new([Postgres; 2]), unique_name("tenant"));
    shop.bank.start().kill();
    let ([orders, billing], name) = ([0, 1].map(|at| &shop.bank.sites[at]), &shop.bank.name);
    billing.run(&format!(
        "CREATE ROLE {role};CREATE TABLE item (n INT);GRANT ALL ON item TO {role}"
    ));
    for n in [1, 2] {
        billing.run(&format!(
            "BEGIN;SET LOCAL ROLE {role};INSERT INTO item VALUES ({n});\
             PREPARE TRANSACTION 'txn1.{name}.0123456789abcdefghijklmno{n}.1lieb80.billing.orders+billing'"
        ));
    }
    orders.run(&format!("INSERT INTO txn_decision VALUES ('0123456789abcdefghijklmno1', '{name}', 1, 1797729536, 'billing')"));
    shop.txn()
        .run("status", 1)
        .says("2 transactions are unresolved");
    shop.txn()
        .run("recover", 0)
        .says("Committed 1 branch, and rolled back 1");
    billing.run("DO $$BEGIN ASSERT (SELECT array_agg(n) FROM item) = '{1}'; END$$");
}

/// As `c4c8980` left them, with no coordinator.
#[test]
#[ignore = "needs MariaDB; run scripts/test"]
fn branches_of_the_second_release() {
    let mut server = Server::mariadb(&[("log_bin", "log"), ("server_id", "1")]);
    let database = Scratch::on_server("shop", MariaDb, &server.url());
    let (site, [own, replicated]) = (
        &database.site,
        [1, 2].map(|it| format!("'txn.0123456789abcdefghijklmnop','{it}.7'")),
    );
    site.run("CREATE TABLE item (n INT PRIMARY KEY)");
    for (n, xid) in [(1, &own), (2, &replicated)] {
        site.run(&format!(
            "XA START {xid};INSERT INTO item VALUES ({n});XA END {xid};XA PREPARE {xid}"
        ));
        server.restart();
    }
    let txn = Txn::on(&[("shop", &site.address)]);
    for words in ["status", "branches"] {
        txn.run(words, 1).says(&format!("`XA ROLLBACK {own}`"));
    }
    txn.run("recover", 1)
        .says("has been rolled back")
        .says(&format!("`XA COMMIT {replicated}`"));
    site.run(&format!(
        "XA COMMIT {replicated};INSERT INTO item VALUES (1)"
    ));
    txn.run("status", 0);
}
