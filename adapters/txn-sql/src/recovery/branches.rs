//! Listing and finishing prepared branches, for recovery.

use std::sync::atomic::Ordering;
use std::time::Duration;

use txn_core::BoxError;
use txn_core::adapter::report;
use txn_core::two_phase::{BranchId, BranchStore, Fate, Resolution};

use super::store::Store;
use crate::dialect::{Effect, Fact, ServerRules, marker_id};
use crate::driver::Driver;
use crate::support::{SqlError, error};

/// MariaDB lets others finish a branch a moment before InnoDB has let go of it. An `XA COMMIT` in
/// that moment reports success, commits nothing, and hides the branch until the server restarts.
/// So recovery waits this long after the owner's session has gone.
const DETACH_TIME: Duration = Duration::from_millis(100);

impl<D: Driver> BranchStore for Store<D> {
    fn is_available(&self) -> Result<bool, BoxError> {
        let (dialect, server) = (self.pool.dialect, self.server()?);
        let Some(trial) = server.trial_branch() else {
            return Ok(true);
        };
        let is_unsupported = |error: &SqlError| dialect.says(error, Fact::Unsupported);
        // Any other failure to list is for `check` to explain.
        let cannot_list = || (self.run(server.has().prepared)).is_err_and(|it| is_unsupported(&it));
        let is_available = match self.run(trial) {
            Err(error) if is_unsupported(&error) => false,
            Err(error) => return Err(error.into()),
            Ok(_) => !cannot_list() || self.list_by_procedure()?,
        };
        self.pool.lacks_xa.store(!is_available, Ordering::Relaxed);
        Ok(is_available)
    }

    fn check(&self) -> Result<(), BoxError> {
        let explain = |error: BoxError| match error.to_string() {
            text if text.contains("XAER_RMERR") => {
                format!("{text}; grant `XA_RECOVER_ADMIN`").into()
            }
            _ => error,
        };
        self.prepared().map(drop).map_err(explain)
    }

    fn prepared(&self) -> Result<Vec<String>, BoxError> {
        let (server, layout) = (self.server()?, self.layout()?);
        let listing = self.listing.get().copied().unwrap_or(server.has().prepared);
        let rows = self.ask_primary(listing)?.into_iter();
        let read = |row| server.read_prepared(&layout, row);
        Ok(rows.filter_map(read).collect())
    }

    fn commit(&self, branch: &BranchId) -> Result<Resolution, BoxError> {
        self.resolve(branch, true)
    }

    fn rollback(&self, branch: &BranchId) -> Result<Resolution, BoxError> {
        self.resolve(branch, false)
    }

    fn fates(&self, receipts: &[u64]) -> Result<Vec<Fate>, BoxError> {
        if self.server()?.fates(receipts).is_none() {
            return Ok(self.fates_by_marker(receipts)?);
        }
        let fates = self.read_fates(receipts)?;
        // A decision is deleted on this answer.
        self.await_replication()?;
        Ok(fates)
    }

    /// A PostgreSQL receipt is the branch's transaction id, whose outcome the server remembers.
    fn read_fates(&self, receipts: &[u64]) -> Result<Vec<Fate>, BoxError> {
        let Some(query) = self.server()?.fates(receipts) else {
            return Ok(vec![Fate::Unknown; receipts.len()]);
        };
        let fate = |status: String| match &*status {
            "committed" => Fate::Committed,
            "aborted" => Fate::RolledBack,
            "in progress" => Fate::Unfinished,
            _ => Fate::Unknown,
        };
        Ok(self
            .ask_primary(query)?
            .into_iter()
            .flatten()
            .map(fate)
            .collect())
    }
}

impl<D: Driver> Store<D> {
    fn server(&self) -> Result<&'static dyn ServerRules, SqlError> {
        (self.pool.dialect.server()).ok_or_else(|| SqlError::client("it cannot prepare"))
    }

    /// Gives whether the login has, or can make, a procedure that lists the branches.
    fn list_by_procedure(&self) -> Result<bool, SqlError> {
        let Some((call, make)) = self.server()?.has().prepared_by_procedure else {
            return Ok(false);
        };
        // Another instance may make it first.
        let listed = (self.run(call)).or_else(|_| {
            drop(self.run(make));
            self.run(call)
        });
        match listed {
            Ok(_) => drop(self.listing.set(call)),
            Err(error) if !self.pool.dialect.may_be_refusal(&error) => return Err(error),
            Err(_) => {}
        }
        Ok(self.listing.get().is_some())
    }

    fn resolve(&self, branch: &BranchId, commit: bool) -> Result<Resolution, BoxError> {
        let (dialect, server) = (self.pool.dialect, self.server()?);
        if let Some(owner) = server.owner_of(branch) {
            if !self
                .run(format!(
                    "SELECT 'owned' FROM DUAL WHERE {owner} IS NOT NULL"
                ))?
                .is_empty()
            {
                return Ok(Resolution::Busy);
            }
            std::thread::sleep(DETACH_TIME);
        }
        let statement = server.resolve(&*self.layout()?, branch, commit);
        let Err(error) = self.run(&statement) else {
            return Ok(Resolution::Done);
        };
        // Taking that role here would leave it on a session that a pooler gives to others.
        if dialect.says(&error, Fact::ForeignBranch)
            && let Some(query) = server.become_owner(branch)
        {
            let become_owner = self.run(query)?.concat().concat();
            return Err(format!(
                "{error}: another role prepared it; connect to that database, and run \
                 `{become_owner}` and then `{statement}`"
            )
            .into());
        }
        match dialect.resolution(&error).ok_or(error)? {
            // MariaDB says "unknown XID" of a branch whose connection is still open, too.
            Resolution::NotFound if self.prepared()?.iter().any(|id| id == branch.as_str()) => {
                Ok(Resolution::Busy)
            }
            resolution => Ok(resolution),
        }
    }

    /// A MySQL branch inserts and deletes a marker row, which stays locked for as long as InnoDB
    /// has the branch. So even one that the server has hidden keeps its decision.
    fn fates_by_marker(&self, receipts: &[u64]) -> Result<Vec<Fate>, SqlError> {
        let insert = self.layout()?.insert_markers(receipts);
        let Err(error) = self.try_out(&insert) else {
            self.hidden.lock().retain(|it| !receipts.contains(it));
            return Ok(vec![Fate::Unknown; receipts.len()]);
        };
        // A branch has committed its marker, whose deletion was lost. The next pass will get through.
        if self.pool.dialect.says(&error, Fact::Duplicate) {
            let ids: Vec<_> = receipts.iter().copied().map(marker_id).collect();
            let delete = (self.server()?).delete_decisions(&*self.layout()?, &ids);
            self.run_committed(&delete)?;
            return Ok(vec![Fate::Unfinished; receipts.len()]);
        }
        let halves = receipts.split_at(receipts.len() / 2);
        match (self.pool.dialect.effect(&error), halves) {
            // Another pass is looking at the same markers.
            (Effect::Conflict, _) => Ok(vec![Fate::Unfinished; receipts.len()]),
            (Effect::LockTimeout, ([], _)) => {
                let is_news = self.hidden.lock().insert(receipts[0]);
                is_news.then(|| report(&error::hidden_branch(&self.pool.resource)));
                Ok(vec![Fate::Unfinished])
            }
            (Effect::LockTimeout, (first, second)) => {
                Ok([self.fates_by_marker(first)?, self.fates_by_marker(second)?].concat())
            }
            _ => Err(error),
        }
    }
}
