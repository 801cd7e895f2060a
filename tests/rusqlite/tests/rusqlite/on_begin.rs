//! `on_begin` and `sandboxed`.

use rusqlite::{Connection, Result};
use txn_core::{Scope, testing::sandbox};
use txn_rusqlite::Db;

#[test]
fn a_hook_applies_in_a_transaction_to_a_lone_guard_and_in_a_sandbox() -> Result<()> {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("notes.db");
    let plain = Db::open(&path)?;
    plain
        .connection()?
        .execute_batch("CREATE TABLE note (text TEXT)")?;
    let note = |db: &Db, text| {
        db.connection()?
            .execute("INSERT INTO note VALUES (?1)", [text])
            .map(drop)
    };
    let db = plain.on_begin(move |db| note(db, "hook"));
    let outside = Connection::open(&path)?;
    let notes = || {
        outside.query_row("SELECT group_concat(text, ' ') FROM note", [], |it| {
            it.get::<_, String>(0)
        })
    };

    Scope::default().run(|| note(&db, "a").and(note(&db, "b")))?;
    note(&db, "c")?;
    assert_eq!(notes()?, "hook a b hook c");

    sandbox(|| {
        let db = db.sandboxed();
        std::thread::spawn(move || note(&db, "d")).join().unwrap()
    })?;
    assert_eq!(notes()?, "hook a b hook c");
    Ok(())
}
