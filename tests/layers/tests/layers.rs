//! Keeps the layers from tangling.

use std::path::Path;

use txn_layer_tests::{Layers, read, violations};

/// Each crate's directory, and its top-level modules from the bottom up.
const CRATES: &[(&str, Layers)] = &[
    ("txn-core", CORE),
    ("txn-macros", MACROS),
    ("adapters/txn-sql", SQL),
    ("adapters/txn-sqlx", SQLX),
    ("adapters/txn-sea-orm", SEA_ORM),
    ("adapters/txn-rusqlite", RUSQLITE),
    ("adapters/txn-diesel", DIESEL),
    ("adapters/txn-diesel-async", DIESEL_ASYNC),
    ("adapters/txn-tokio-postgres", TOKIO_POSTGRES),
    ("adapters/txn-outbox", OUTBOX),
    ("adapters/txn-once", ONCE),
    ("txn-cli", CLI),
];

const CORE: Layers = &[
    &["support"],
    &["participant"],
    &["roster"],
    &["state"],
    &["observer"],
    &["commit"],
    &["scope"],
    &["memory", "retry", "testing", "two_phase"],
    &["once"],
    &["adapter", "private"],
];

const MACROS: Layers = &[
    &["attribute"],
    &["parse"],
    &["shape", "validate"],
    &["plan"],
    &["expand", "test"],
];

const SQL: Layers = &[
    &["support"],
    &["dialect"],
    &["driver", "defaults"],
    &["pool", "sqlite"],
    &["slot"],
    &["watchdog"],
    &["branch"],
    &["sandbox"],
    &["database"],
    &["handle", "library", "recovery"],
];

const SQLX: Layers = &[
    &["backend", "shelf"],
    &["error", "owned", "sessions"],
    &["driver"],
    &["guard"],
    &["db"],
    &["executor"],
];

const SEA_ORM: Layers = &[
    &["error"],
    &["link"],
    &["db"],
    &["transaction"],
    &["begin", "statements"],
];

const RUSQLITE: Layers = &[&["error", "hooks"], &["builder"], &["driver"], &["db"]];

const DIESEL: Layers = &[
    &["error"],
    &["backend"],
    &["builder", "watcher"],
    &["source"],
    &["driver", "registry"],
    &["guard"],
    &["db"],
];

const DIESEL_ASYNC: Layers = &[
    &["pool"],
    &["link", "query"],
    &["backend"],
    &["driver"],
    &["raw", "rows"],
    &["guard"],
    &["db", "save_changes", "transaction"],
];

const TOKIO_POSTGRES: Layers = &[
    &["address", "cache", "cancel", "stall"],
    &["error"],
    &["link", "parameters"],
    &["bound"],
    &["driver"],
    &["attempt", "guard"],
    &["call", "copy_in", "db", "streams"],
    &["defer", "queries"],
];

const OUTBOX: Layers = &[
    &["bell", "id"],
    &["message"],
    &["trace"],
    &["table"],
    &["outbox"],
    &["relay"],
];

const CLI: Layers = &[
    &["failure", "main"],
    &["arguments", "config", "screen"],
    &["database"],
    &["outboxes", "sessions"],
    &["transactions"],
    &["branches", "doctor", "messages", "status"],
];

const ONCE: Layers = &[&["table"], &["sweep"], &["key"], &["keys"]];

#[test]
fn imports_go_one_way() {
    let workspace = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
    let mut found = Vec::new();
    for (directory, layers) in CRATES {
        let sources = read(&workspace.join(directory).join("src")).unwrap();
        let own = violations(&sources, layers).into_iter();
        found.extend(own.map(|it| format!("in {directory}, {it}")));
    }
    assert!(found.is_empty(), "{}", found.join("\n"));
}

/// Checks a small crate that is in order, after putting `code` at the end of `file`.
fn check_with(file: &str, code: &str) -> Vec<String> {
    let files = [
        (
            "lib.rs",
            "pub use high::{Top as Renamed}; pub use low::Base;",
        ),
        ("low/mod.rs", "pub use a::Base; struct Own;"),
        ("low/a.rs", "use super::{b::Part, Own}; pub struct Base;"),
        ("low/b.rs", "use std::fmt; // not crate::high::Top\n"),
        ("high.rs", "use crate::Base; pub struct Top;"),
        ("beside.rs", ""),
    ];
    let mut sources = txn_layer_tests::Sources::new();
    for (path, text) in files.into_iter().chain([(file, code)]) {
        *sources.entry(path.to_owned()).or_default() += text;
    }
    violations(&sources, &[&["low"], &["high", "beside"]])
}

#[test]
fn an_import_from_below_passes() {
    assert_eq!(check_with("beside.rs", "use crate::Base;"), [""; 0]);
}

#[test]
fn an_import_from_above_fails_however_it_is_written() {
    for code in [
        "use crate::high::Top;",
        "use crate::high::*;",
        "use crate::{low::{self}, high::{self, Top}};",
        "use crate::Renamed;",
        "pub(crate) use super::super::high::Top;",
        "fn make() { crate::Renamed::new(); }",
    ] {
        let found = check_with("low/b.rs", code);
        let expected = "low/b imports high, which is not below it";
        assert!(found.iter().any(|it| it == expected), "{code}: {found:?}");
    }
}

#[test]
fn an_import_from_the_same_row_fails() {
    assert_eq!(
        check_with("beside.rs", "use crate::high::Top;"),
        ["beside imports high, which is not below it"]
    );
}

#[test]
fn a_ring_inside_one_layer_fails() {
    assert_eq!(
        check_with("low/b.rs", "use super::Base;"),
        ["a ring of imports: low/a, low/b"]
    );
    assert_eq!(
        check_with("low/mod.rs", "fn run() { a::run() }"),
        ["a ring of imports: low, low/a"]
    );
}

#[test]
fn the_table_must_match_the_crate() {
    assert_eq!(check_with("new.rs", ""), ["new is in no layer"]);
    assert_eq!(
        violations(&Default::default(), &[&["gone"]]),
        ["the layer gone does not exist"]
    );
}
