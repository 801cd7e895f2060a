//! The decision table, for recovery.

use txn_core::two_phase::{Decision, DecisionStore, StoredDecision};
use txn_core::{BoxError, Error, TransactionId};

use super::store::Store;
use crate::dialect::{Effect, Fact, Row, marker_id};
use crate::driver::Driver;
use crate::support::{SqlError, unique_number};

impl<D: Driver> DecisionStore for Store<D> {
    fn reach(&self) -> Result<(), BoxError> {
        Ok(self.check_is_up()?)
    }

    /// Proves on the real table the two things that recovery rests on: it rolls back, and it
    /// refuses a duplicate.
    fn check(&self) -> Result<(), BoxError> {
        let (dialect, layout) = (self.pool.dialect, self.layout()?);
        let key = unique_number();
        let insert = layout.insert_markers(&[key]);
        self.try_out(&insert)?;
        let rolls_back = !self.has(marker_id(key))?;
        let is_unique = match self.try_out(&format!("{insert};{insert}")) {
            Err(error) if !dialect.says(&error, Fact::Duplicate) => return Err(error.into()),
            result => result.is_err(),
        };
        if rolls_back && is_unique {
            return Ok(());
        }
        Err("the table `txn_decision` lacks its primary key or cannot roll back; create it with the \
             statement from `decision_table_ddl`"
            .into())
    }

    fn enlist(&self) -> Result<(), Error> {
        self.database.enlist()
    }

    fn is_committed(&self, probe: &Decision) -> Result<Option<bool>, BoxError> {
        let (dialect, layout) = (self.pool.dialect, self.layout()?);
        // It is committed, where a rollback would decide nothing: a cluster lets another node's
        // insert go on until one of them commits, and a killed SQLite writer may have left its
        // commit in the log, to be replayed after the next crash unless something overwrites it.
        let insert = layout.insert_decision(probe);
        let delete = (dialect.rules()).take_back(&layout, probe.transaction().to_string());
        // A read can prove a commit, though never an abort, and waits for no lock.
        let answer = match self.has(probe.transaction())? {
            true => Ok(true),
            false => match self.on_primary(|| self.run_committed(&format!("{insert};{delete}"))) {
                Err(error) if dialect.says(&error, Fact::Duplicate) => Ok(true),
                answer => answer.map(|()| false),
            },
        };
        let answer = match answer {
            Ok(true) => self.await_replication().map(|()| true),
            other => other,
        };
        match answer {
            Err(it) if [Effect::Conflict, Effect::LockTimeout].contains(&dialect.effect(&it)) => {
                Ok(None)
            }
            answer => Ok(Some(answer?)),
        }
    }

    fn list(
        &self,
        coordinator: &str,
        after: &str,
        limit: usize,
    ) -> Result<Vec<StoredDecision>, BoxError> {
        // `after` comes from the table, where anything could have been put.
        let (dialect, layout) = (self.pool.dialect, self.layout()?);
        let (after, text) = (dialect.rules().literal(after), dialect.quirks().text_type);
        let rows = self.ask_primary(layout.list(coordinator, &after, limit, text))?;
        let stored = |row: Row| {
            let [id, version, started, branches] = <[String; 4]>::try_from(row).ok()?;
            let (version, started) = (version.parse().unwrap_or(0), started.parse().unwrap_or(0));
            Some(StoredDecision::new(id, version, started, branches))
        };
        Ok(rows.into_iter().filter_map(stored).collect())
    }

    fn delete(&self, transactions: &[TransactionId]) -> Result<(), BoxError> {
        let ids: Vec<_> = transactions.iter().map(ToString::to_string).collect();
        if ids.is_empty() {
            return Ok(());
        }
        let rules = self.pool.dialect.rules();
        let delete = rules.delete_decisions(&*self.layout()?, &ids);
        Ok(self.run_committed(&delete)?)
    }
}

impl<D: Driver> Store<D> {
    fn has(&self, id: impl std::fmt::Display) -> Result<bool, SqlError> {
        Ok(!self.run(self.layout()?.find(&id.to_string()))?.is_empty())
    }
}
