//! A test's private copy of an SQLite database.

use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use tempfile::TempDir;
use txn_core::testing::Sandbox;

use crate::dialect::Row;
use crate::driver::Driver;
use crate::pool::Pool;
use crate::support::error;

struct File {
    path: PathBuf,
    journal_mode: String,
    _directory: TempDir,
}

struct StandIn<D: Driver> {
    pool: OnceLock<(Arc<Pool<D>>, Arc<File>)>,
    /// Kept so that no other pool gets its address.
    _original: Arc<Pool<D>>,
}

/// A pool on the test's copy of the database behind `original`, which is made on first use.
pub(crate) async fn copy_of<D: Driver>(
    sandbox: &Sandbox,
    original: &Arc<Pool<D>>,
) -> Result<Arc<Pool<D>>, D::Error> {
    let stand_in = || StandIn {
        pool: OnceLock::new(),
        _original: Arc::clone(original),
    };
    let stand_in = sandbox
        .keep(&format!("{:p}", *original), stand_in)
        .map_err(D::wrap)?;
    if let Some((pool, _)) = stand_in.pool.get() {
        return Ok(Arc::clone(pool));
    }
    let slot = sandbox
        .keep(&original.about.location, OnceLock::<Arc<File>>::new)
        .map_err(D::wrap)?;
    // Two first uses may both make a copy. Only one is kept, before either is written to.
    let file = match slot.get() {
        Some(file) => file,
        None => {
            let made = Arc::new(copy(original).await?);
            slot.get_or_init(|| made)
        }
    };
    let Some(driver) = original.driver.on_file(&file.path) else {
        return Err(D::wrap(
            sandbox.fail("the adapter cannot open a copy of an SQLite database"),
        ));
    };
    let mut fresh = Pool::new(driver?);
    fresh.resource = original.resource.clone();
    if file.journal_mode == "wal" {
        run(&*fresh.driver, "PRAGMA journal_mode = WAL").await?;
    }
    Ok(Arc::clone(
        &stand_in
            .pool
            .get_or_init(|| (Arc::new(fresh), Arc::clone(file)))
            .0,
    ))
}

async fn copy<D: Driver>(original: &Pool<D>) -> Result<File, D::Error> {
    let directory = tempfile::Builder::new().prefix("txn-sandbox-").tempdir();
    let directory = directory.map_err(|cause| {
        D::wrap(error::failed(
            "could not make a directory for the sandbox",
            cause,
        ))
    })?;
    let path = directory.path().join("copy.db");
    // Without the mode, the copy of a memory database would be in memory too.
    let vacuum = format!("VACUUM INTO 'file:{}?mode=rwc'", percent_encoded(&path));
    run(&*original.driver, &vacuum).await?;
    let mode = run(
        &*original.driver,
        "SELECT journal_mode FROM pragma_journal_mode",
    )
    .await?;
    Ok(File {
        path,
        journal_mode: mode.into_iter().flatten().next().unwrap_or_default(),
        _directory: directory,
    })
}

async fn run<D: Driver>(driver: &D, sql: &str) -> Result<Vec<Row>, D::Error> {
    D::run(&mut driver.acquire(None).await?, sql).await
}

/// Safe in a URI, and so in an SQL string.
fn percent_encoded(path: &Path) -> String {
    let encode = |&byte: &u8| match byte {
        b'/' | b'.' | b'0'..=b'9' | b'a'..=b'z' | b'A'..=b'Z' => char::from(byte).to_string(),
        _ => format!("%{byte:02X}"),
    };
    path.as_os_str()
        .as_encoded_bytes()
        .iter()
        .map(encode)
        .collect()
}
