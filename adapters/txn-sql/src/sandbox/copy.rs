//! A test's private copy of an SQLite database.

use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use tempfile::TempDir;
use txn_core::testing::Sandbox;

use crate::dialect::Row;
use crate::driver::{Driver, Outcome};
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
) -> Outcome<D, Arc<Pool<D>>> {
    let stand_in = || StandIn {
        pool: OnceLock::new(),
        _original: Arc::clone(original),
    };
    let stand_in = (sandbox.keep(&format!("{:p}", *original), stand_in)).map_err(D::wrap)?;
    if let Some((pool, _)) = stand_in.pool.get() {
        return Ok(Arc::clone(pool));
    }
    let slot = sandbox.keep(&original.about.location, OnceLock::<Arc<File>>::new);
    let slot = slot.map_err(D::wrap)?;
    // Two first uses may both make a copy. Only one is kept, before either is written to.
    let file = match slot.get() {
        Some(file) => file,
        None => {
            let made = Arc::new(copy(original).await?);
            slot.get_or_init(|| made)
        }
    };
    let refusal = || D::wrap(sandbox.fail("the adapter cannot open a copy of an SQLite database"));
    let mut fresh = Pool::new(original.driver.on_file(&file.path).ok_or_else(refusal)??);
    fresh.resource = original.resource.clone();
    if file.journal_mode == "wal" {
        run(&*fresh.driver, "PRAGMA journal_mode = WAL").await?;
    }
    let (pool, _) = (stand_in.pool).get_or_init(|| (Arc::new(fresh), Arc::clone(file)));
    Ok(Arc::clone(pool))
}

async fn copy<D: Driver>(original: &Pool<D>) -> Outcome<D, File> {
    let directory = tempfile::Builder::new().prefix("txn-sandbox-").tempdir();
    let what = "could not make a directory for the sandbox";
    let directory = directory.map_err(|cause| D::wrap(error::failed(what, cause)))?;
    let path = directory.path().join("copy.db");
    // Without the mode, the copy of a memory database would be in memory too.
    let encoded = percent_encode(path.as_os_str().as_encoded_bytes(), NON_ALPHANUMERIC);
    let vacuum = format!("VACUUM INTO 'file:{encoded}?mode=rwc'");
    run(&*original.driver, &vacuum).await?;
    let question = "SELECT journal_mode FROM pragma_journal_mode";
    let mode = run(&*original.driver, question).await?;
    Ok(File {
        path,
        journal_mode: mode.into_iter().flatten().next().unwrap_or_default(),
        _directory: directory,
    })
}

async fn run<D: Driver>(driver: &D, sql: &str) -> Outcome<D, Vec<Row>> {
    D::run(&mut driver.acquire(None).await?, sql).await
}
