//! Clusters, standbys, poolers and restricted logins.

use std::thread;

use txn_test_servers::{Kind, Pooler, Server, admit, restricted_login, with_database};

use crate::client::{eventually, query, try_query};

#[test]
#[ignore = "needs MariaDB and Galera; run scripts/test"]
fn a_galera_node_replicates_refuses_xa_and_survives_a_crash() {
    let mut node = Server::galera();
    let url = node.url();
    query(
        &url,
        "CREATE TABLE t (n INT PRIMARY KEY); INSERT INTO t VALUES (1)",
    );
    assert_eq!(
        query(&url, "SHOW STATUS LIKE 'wsrep_replicated'"),
        "wsrep_replicated\t2"
    );
    let refusal = try_query(&url, "XA START 'x'").unwrap_err();
    assert!(refusal.contains("1235"), "{refusal}");

    node.restart();

    eventually(|| try_query(&url, "SELECT n FROM t").as_deref() == Ok("1"));
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn a_commit_waits_for_the_synchronous_standby_and_survives_its_promotion() {
    let mut primary = Server::start(Kind::Postgres);
    let url = primary.url();
    query(&url, "CREATE TABLE t (n INT)");
    let mut standby = primary.synchronous_standby();

    standby.kill();
    thread::scope(|scope| {
        scope.spawn(|| query(&url, "INSERT INTO t VALUES (1)"));
        let waiting = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'SyncRep'";
        eventually(|| query(&url, waiting) == "1");
        standby.restart();
    });
    primary.kill();
    standby.promote();

    query(&standby.url(), "INSERT INTO t VALUES (2)");
    assert_eq!(query(&standby.url(), "SELECT sum(n) FROM t"), "3");
}

#[test]
#[ignore = "needs PostgreSQL and PgBouncer; run scripts/test"]
fn a_pooler_shares_a_server_connection_among_clients_of_any_database() {
    let server = Server::start(Kind::Postgres);
    query(&server.url(), "CREATE DATABASE other");
    let pooler = Pooler::start(&restricted_login(&server.url()), 1);

    let backend = || query(&pooler.url(), "SELECT pg_backend_pid()");
    assert_eq!(backend(), backend());
    let other = with_database(&pooler.url(), "other");
    assert_eq!(query(&other, "SELECT current_database()"), "other");
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn a_restricted_login_uses_its_own_databases_and_administers_nothing() {
    for (kind, administer) in [
        (Kind::Postgres, "ALTER SYSTEM SET work_mem = '8MB'"),
        (Kind::MySql, "SET GLOBAL max_connections = 50"),
    ] {
        let server = Server::start(kind);
        query(&server.url(), "CREATE DATABASE other");
        let login = restricted_login(&server.url());
        let create = "CREATE TABLE t (n INT)";

        query(&login, create);
        let refusal = try_query(&login, administer).unwrap_err();
        assert!(
            refusal.contains("denied") || refusal.contains("superuser"),
            "{refusal}"
        );

        let other = admit(&with_database(&server.url(), "other"), &login);
        assert_eq!(other, with_database(&login, "other"));
        query(&other, create);
    }
}
