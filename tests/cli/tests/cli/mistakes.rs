//! How databases are given, and what a wrong call is told.

use base64::Engine as _;
use txn_outbox_tests::Store;
use txn_sql::Dialect;
use txn_test_servers::{Kind, Server, shared_url};

use crate::support::{Run, Txn, as_login};

#[test]
fn a_wrong_call_names_its_cause_and_no_password() {
    for (words, cause) in [
        ("status", "no database was given"),
        ("statsu", "status"),
        (
            "postgres://app:hunter2@127.0.0.1/shop status",
            "--db NAME=URL",
        ),
        ("--dv=postgres://app:hunter2@127.0.0.1/shop status", "--d"),
        (
            "outbox show postgres://app:hunter2@127.0.0.1/shop",
            "--db NAME=URL",
        ),
        (
            "--config postgres://app:hunter2@127.0.0.1/shop status",
            "config file",
        ),
        (
            "--db postgre://app:hunter2@127.0.0.1/shop status",
            "must start with",
        ),
        (
            "--db a=postgres:/app:hunter2@127.0.0.1/shop status",
            "must start with",
        ),
        ("--db postgres://app:1/hunter2@127.0.0.1/shop status", "%2F"),
        (
            "--db postgres://app:hunter2@127.0.0.1:port/shop status",
            "port",
        ),
        (
            "--db postgres://app:hunter2@127.0.0.1/shop?sslmode=yes status",
            "ssl",
        ),
        (
            "--db postgres://app@127.0.0.1/shop&password=hunter2 status",
            "follow `?`",
        ),
        (
            "--db postgres://app@127.0.0.1/shop?sslmode=require?password=hunter2 status",
            "follow `?`",
        ),
        (
            "--db a=sqlite:a.db status --db b=sqlite:b.db",
            "before the command",
        ),
        ("--db or.ders=sqlite:a.db status", "letters"),
        ("--db sqlite:a.db --db sqlite:b.db status", "its own name"),
        (
            "--db a=sqlite:a.db --db b=sqlite:a.db status",
            "same database",
        ),
        (
            "--db sqlite:a.db resolve 0123456789abcdefghijklmnop",
            "--commit",
        ),
        (
            "--db sqlite:a.db resolve 12 --commit",
            "not a transaction id",
        ),
        ("--db sqlite:a.db outbox discard", "--all"),
    ] {
        Txn::on(&[]).run(words, 2).says(cause).hides("hunter2");
    }
    Txn::on(&[]).run("--help", 0).says("[databases]");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_file_or_the_environment_can_name_the_databases() {
    let (store, directory) = (
        Store::create(Dialect::Sqlite).await,
        tempfile::tempdir().unwrap(),
    );
    let status = || {
        Run::of(
            Txn::on(&[])
                .command("status")
                .current_dir(&directory)
                .env("DATABASE_URL", &store.url),
        )
    };
    status().exits(0).says("default");
    let good = format!("[databases]\norders = \"{}\"\n", store.url);
    let secret = "postgres://app:hunter2@127.0.0.1/shop";
    for (text, code, words) in [
        (good.clone().into_bytes(), 0, "orders"),
        (
            format!("\u{feff}{}", good.replace('\n', "\r\n")).into_bytes(),
            0,
            "orders",
        ),
        (b"\xff\xfe[\0d\0".to_vec(), 2, "UTF-8"),
        (
            format!("[databases]\norders = {secret}").into_bytes(),
            2,
            "line 2",
        ),
        (
            format!("\n\ndatabases = \"{secret}\"").into_bytes(),
            2,
            "line 3",
        ),
        (
            format!("[database]\norders = \"{secret}\"").into_bytes(),
            2,
            "[databases]",
        ),
        (b"[databases]".to_vec(), 2, "names no database"),
    ] {
        std::fs::write(directory.path().join("txn.toml"), text).unwrap();
        status().exits(code).says(words).hides("hunter2");
    }
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn a_refused_login_is_named_without_its_password() {
    for kind in [Kind::Postgres, Kind::MySql] {
        let txn = Txn::on(&[("orders", &as_login(&shared_url(kind), "nobody:hunter2"))]);
        for words in [
            "status",
            "status --json",
            "doctor",
            "branches",
            "recover",
            "outbox list",
        ] {
            txn.run(words, 1).says("`orders`").hides("hunter2");
        }
    }
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn it_speaks_tls_and_checks_the_certificate() {
    let ((server, certificate), file) =
        (Server::with_tls(), tempfile::NamedTempFile::new().unwrap());
    let text = base64::engine::general_purpose::STANDARD.encode(certificate);
    std::fs::write(
        &file,
        format!("-----BEGIN CERTIFICATE-----\n{text}\n-----END CERTIFICATE-----\n"),
    )
    .unwrap();
    let with =
        |options: &str| Txn::on(&[("orders", &format!("{}?sslmode={options}", server.url()))]);
    with("require").run("status", 0);
    with("verify-full").run("status", 1).says("certificate");
    with(&format!(
        "verify-full&sslrootcert={}",
        file.path().display()
    ))
    .run("status", 0);
}
