//! For adapters that open SQLite's connections themselves.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use tempfile::TempDir;
use txn_core::Error;

use crate::driver::Monitor;
use crate::support::{SqlError, error};

/// How long a connection waits for a lock, unless the application says otherwise.
pub const BUSY_TIMEOUT: Duration = Duration::from_secs(5);

/// After this long a waiter tries more often than newcomers do.
const OVERDUE: Duration = Duration::from_millis(250);

/// Where a database is.
#[derive(Debug)]
pub struct Place {
    path: PathBuf,
    directory: Option<TempDir>,
}

impl Place {
    /// The place for a path or a `file:` URI. A memory database becomes a temporary file, which
    /// all connections can share. It is removed with the place.
    pub fn of(path: &Path) -> Result<Place, Error> {
        let text = path.to_string_lossy();
        let uri = text.strip_prefix("file:");
        let in_memory = |uri: &str| uri.starts_with(":memory:") || uri.contains("mode=memory");
        if !(text.is_empty() || text == ":memory:" || uri.is_some_and(in_memory)) {
            // Later connections must find the same file after the working directory has changed.
            let absolute = std::path::absolute(path).ok().filter(|_| uri.is_none());
            return Ok(Place {
                path: absolute.unwrap_or_else(|| path.to_owned()),
                directory: None,
            });
        }
        let directory = tempfile::Builder::new().prefix("txn-").tempdir();
        let directory = directory.map_err(|cause| {
            error::failed("could not make a temporary directory for `:memory:`", cause)
        })?;
        Ok(Place {
            path: directory.path().join("memory.db"),
            directory: Some(directory),
        })
    }

    /// What to open.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Whether it stands in for a memory database.
    pub fn is_temporary(&self) -> bool {
        self.directory.is_some()
    }

    /// The script for a new connection: durable commits, and enforced foreign keys.
    pub fn pragmas(&self) -> &'static str {
        match self.is_temporary() {
            true => "PRAGMA synchronous = OFF;PRAGMA foreign_keys = ON",
            false => "PRAGMA synchronous = FULL;PRAGMA fullfsync = ON;PRAGMA foreign_keys = ON",
        }
    }
}

/// Turns on write-ahead logging through `run`, unless the file is read-only.
pub fn enable_wal<E>(
    busy_timeout: Duration,
    mut run: impl FnMut(&str) -> Result<(), E>,
    describe: impl Fn(&E) -> SqlError,
) -> Result<(), E> {
    let started = Instant::now();
    loop {
        let Err(error) = run("PRAGMA journal_mode = WAL") else {
            return Ok(());
        };
        let code = (describe(&error).code()).and_then(|code| code.parse::<u32>().ok());
        match code.map(|extended| extended & 0xff) {
            Some(8) => return Ok(()),
            // Changing the mode ignores the busy handler, so two first opens can collide.
            Some(5) if started.elapsed() < busy_timeout => {
                std::thread::sleep(Duration::from_millis(2));
            }
            _ => return Err(error),
        }
    }
}

/// A busy handler that waits up to `limit` for a lock, or until the monitor is interrupted. It
/// takes SQLite's count of tries, and gives whether to try again.
pub fn busy_handler(monitor: Arc<Monitor>, limit: Duration) -> impl FnMut(i32) -> bool + Send {
    let mut waiting_since = Instant::now();
    move |tries| {
        if tries == 0 {
            waiting_since = Instant::now();
        }
        let waited = waiting_since.elapsed();
        if monitor.is_interrupted() || waited >= limit {
            return false;
        }
        // Each try slows the writer down, so newcomers back off. SQLite's own handler goes on doing
        // so, which makes those who have waited longest the least likely to get the lock.
        let doublings = match waited < OVERDUE {
            true => tries.clamp(0, 6),
            false => 3,
        };
        std::thread::sleep(Duration::from_micros(250 << doublings));
        true
    }
}
