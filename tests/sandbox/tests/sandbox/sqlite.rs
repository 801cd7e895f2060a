//! The private copy of an SQLite database.

use sqlx::SqlitePool;
use txn_core::testing::{sandbox, sandbox_async};
use txn_sqlx::Db;

use crate::support::{COUNT, File, INSERT, TABLE, count};

#[tokio::test]
async fn a_memory_database_is_copied_with_its_rows() -> sqlx::Result<()> {
    let db = Db::new(SqlitePool::connect("sqlite::memory:").await?);
    sqlx::query(TABLE).execute(&db).await?;
    sqlx::query("INSERT INTO item VALUES (7)")
        .execute(&db)
        .await?;
    let count = async |db: &Db<_>| sqlx::query_scalar::<_, i64>(COUNT).fetch_one(db).await;
    let inside = sandbox_async(async {
        sqlx::query(INSERT).execute(&db).await?;
        count(&db).await
    });
    assert_eq!((inside.await?, count(&db.unsandboxed()).await?), (2, 1));
    Ok(())
}

#[txn_core::test]
async fn two_drivers_share_one_copy() -> Result<(), txn_core::BoxError> {
    let file = File::new();
    sqlx::query(INSERT).execute(&file.sqlx()).await?;
    assert_eq!(
        (count(&*file.rusqlite().connection()?), file.committed()),
        (1, 0)
    );
    Ok(())
}

#[test]
fn the_copy_keeps_row_ids_and_settings_and_is_removed() -> rusqlite::Result<()> {
    let file = File::new();
    file.plain().execute_batch(
        "PRAGMA journal_mode = WAL; PRAGMA user_version = 3; \
         CREATE TABLE note (text); INSERT INTO note (rowid) VALUES (7)",
    )?;
    let sql = "SELECT note.rowid, user_version, journal_mode, file \
        FROM note, pragma_user_version, pragma_journal_mode, pragma_database_list";
    let (id, version, mode, path): (i64, i64, String, String) = sandbox(|| {
        file.rusqlite()
            .connection()?
            .query_row(sql, [], |row| row.try_into())
    })?;
    assert_eq!((id, version, &*mode), (7, 3, "wal"));
    assert!(!std::path::Path::new(&path).parent().unwrap().exists());
    Ok(())
}
