use std::path::Path;
use std::sync::Arc;

use sqlx::sqlite::{SqliteConnectOptions, SqliteConnection, SqliteRow};
use sqlx::{Executor, Row, Sqlite, TypeInfo, ValueRef};
use txn_sql::{About, Action, Dialect, Monitor, file_location};

use super::sealed::Particulars;

impl Particulars for Sqlite {
    const DIALECT: Dialect = Dialect::Sqlite;

    super::common_particulars!();

    fn executor(connection: &mut SqliteConnection) -> impl Executor<'_, Database = Sqlite> {
        connection
    }

    fn text(row: &SqliteRow, column: usize) -> sqlx::Result<Option<String>> {
        row.try_get_unchecked(column)
    }

    /// Reading a number as bytes would convert it.
    fn size(row: &SqliteRow, column: usize) -> usize {
        let value = row.try_get_raw(column);
        match value.is_ok_and(|it| matches!(it.type_info().name(), "TEXT" | "BLOB")) {
            true => row.try_get_unchecked(column).map_or(0, <[u8]>::len),
            false => 0,
        }
    }

    fn about(options: &SqliteConnectOptions) -> About {
        let mut about = About::new(Self::DIALECT, file_location(options.get_filename()), None);
        // The option has no getter, and `to_url_lossy` panics on a memory database's name.
        about.writers_block_readers = format!("{options:?}").contains("shared_cache: true");
        about
    }

    fn on_file(options: &SqliteConnectOptions, path: &Path) -> Option<SqliteConnectOptions> {
        Some(options.clone().filename(path).in_memory(false))
    }

    /// The hooks stay on the connection when it goes back to the pool, where they do nothing.
    async fn install_monitor(it: &mut SqliteConnection) -> sqlx::Result<Option<Arc<Monitor>>> {
        let monitor = Arc::new(Monitor::of_hooks());
        let [for_commit, for_rollback, for_progress] = [&monitor; 3].map(Arc::clone);
        let mut handle = it.lock_handle().await?;
        handle.set_commit_hook(move || for_commit.allows(Action::Commit));
        handle.set_rollback_hook(move || for_rollback.rolled_back());
        let goes_on = move || !for_progress.is_interrupted();
        handle.set_progress_handler(Monitor::STEPS_PER_LOOK, goes_on);
        Ok(Some(monitor))
    }
}
