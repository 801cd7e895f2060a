//! Finding the coordinators, and what each has left unresolved. It only reads.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures_util::future::join_all;
use serde::Serialize;
use txn_core::two_phase::{BranchId, Operator, Standing, Unresolved, prepared_branches};
use txn_core::{Coordinator, Error};
use txn_sql::Dialect;

use crate::database::{Database, reachable};
use crate::sessions::{self, Session};

/// A commit that is merely under way is gone by a second look.
const PAUSE: Duration = Duration::from_secs(1);

/// The databases, and the one coordinator that is meant if the user has named it.
#[derive(Clone, Copy)]
pub struct Subject<'a> {
    pub all: &'a [Database],
    pub only: Option<&'a str>,
}

pub struct Survey<'a> {
    all: &'a [Database],
    /// The databases whose decisions can be read.
    present: BTreeSet<&'a str>,
    /// Those that are there, and which this program may not read.
    pub closed: BTreeSet<&'a str>,
    coordinators: BTreeSet<String>,
    /// By transaction.
    branches: BTreeMap<String, Vec<BranchId>>,
    /// Databases that were given under another name than their coordinator's.
    pub misnamed: BTreeSet<String>,
    pub problems: Vec<String>,
}

#[derive(Serialize)]
pub struct Stuck {
    pub id: String,
    pub coordinator: String,
    pub age_seconds: Option<u64>,
    pub outcome: Outcome,
    pub branches: Vec<String>,
    pub holders: Vec<String>,
    pub sessions: Vec<Session>,
    pub advice: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Outcome {
    Commit,
    Rollback,
    Unknown,
    Damaged,
}

impl<'a> Survey<'a> {
    pub async fn of(Subject { all, only }: Subject<'a>) -> Survey<'a> {
        let is_meant = |name: &str| only.is_none_or(|it| it == name);
        let refuses = |it: &&Database| it.trouble.as_ref().is_some_and(|it| it.is_refusal);
        let mut survey = Survey {
            all,
            present: BTreeSet::new(),
            closed: all.iter().filter(refuses).map(|it| &*it.name).collect(),
            coordinators: BTreeSet::new(),
            branches: BTreeMap::new(),
            misnamed: BTreeSet::new(),
            problems: Vec::new(),
        };
        for (Database { name, .. }, traces) in
            reachable(all).zip(join_all(reachable(all).map(traces)).await)
        {
            match traces {
                Ok(Some((coordinators, prepared))) => {
                    survey.present.insert(name);
                    (survey.coordinators)
                        .extend(coordinators.into_iter().filter(|it| is_meant(it)));
                    let meant = prepared
                        .iter()
                        .filter(|it| BranchId::coordinator_of(it).is_some_and(is_meant));
                    meant.for_each(|it| survey.note_branch(name, it));
                }
                Ok(None) => {}
                Err(cause) => {
                    survey.closed.insert(name);
                    survey.problems.push(format!(
                        "the transactions of `{name}` cannot be read: {cause}"
                    ));
                }
            }
        }
        survey.look_for_stray_decisions().await;
        survey.problems.extend(survey.misnamed.iter().cloned());
        survey
    }

    /// A decision that is not where its branches say shows that two names have been mixed up.
    async fn look_for_stray_decisions(&mut self) {
        let ids = Vec::from_iter(self.branches.keys().map(|it| &**it)).join("', '");
        let find =
            format!("SELECT transaction_id FROM txn_decision WHERE transaction_id IN ('{ids}')");
        for database in self
            .all
            .iter()
            .filter(|it| self.present.contains(&*it.name) && !ids.is_empty())
        {
            // A pass will meet the same failure, and report it.
            let (name, found) = (
                &database.name,
                database.ask(&find).await.unwrap_or_default().concat(),
            );
            let branches = found.iter().filter_map(|it| self.branches.get(it)?.first());
            for branch in branches.filter(|it| it.holders().all(|it| it != name)) {
                let known_as = Vec::from_iter(branch.holders()).join("` or `");
                self.misnamed.insert(format!(
                    "a coordinator knows `{name}` as `{known_as}`; give it that name"
                ));
            }
        }
    }

    fn note_branch(&mut self, database: &str, text: &str) {
        self.coordinators
            .extend(BranchId::coordinator_of(text).map(str::to_owned));
        let Some(branch) = BranchId::parse(text) else {
            return;
        };
        let known_as = branch.resource();
        if known_as != database {
            self.misnamed.insert(format!("a coordinator knows `{database}` as `{known_as}`; give it that name, as `--db {known_as}=URL`"));
        }
        self.branches
            .entry(branch.transaction().to_string())
            .or_default()
            .push(branch);
    }

    /// One for each coordinator, with its name.
    pub fn operators(&self) -> impl Iterator<Item = (&str, Operator)> {
        let absent = Vec::from_iter(
            self.all
                .iter()
                .map(|it| &*it.name)
                .filter(|it| !self.present.contains(it)),
        );
        // No coordinator has written a name that is not valid.
        self.coordinators.iter().filter_map(move |name| {
            let builder = (self.all.iter()).fold(Coordinator::builder(name), |builder, it| {
                builder.resource(&it.name, &*it.pool)
            });
            Some((&**name, builder.operator(&absent).ok()?))
        })
    }

    /// What stays unresolved, oldest first.
    pub async fn stuck(&mut self) -> Result<Vec<Stuck>, Error> {
        let (mut stuck, mut problems) = (Vec::new(), Vec::new());
        for (coordinator, operator) in self.operators() {
            let mut report = operator.look().await?;
            let earlier = BTreeSet::from_iter(report.unresolved.iter().map(|it| it.id.clone()));
            if !earlier.is_empty() {
                tokio::time::sleep(PAUSE).await;
                report = operator.look().await?;
            }
            problems.extend(report.errors.iter().map(Error::to_string));
            for unresolved in report
                .unresolved
                .into_iter()
                .filter(|it| earlier.contains(&it.id))
            {
                stuck.push(self.describe(coordinator, unresolved, &mut problems).await);
            }
        }
        problems.sort();
        problems.dedup();
        self.problems.extend(problems);
        stuck.sort_by_key(|it| std::cmp::Reverse(it.age_seconds));
        Ok(stuck)
    }

    fn named(&self, name: &str) -> Option<&Database> {
        self.all
            .iter()
            .find(|it| it.name == name && self.present.contains(name))
    }

    async fn describe(
        &self,
        coordinator: &str,
        it: Unresolved,
        problems: &mut Vec<String>,
    ) -> Stuck {
        let branches = self.branches.get(&it.id).map_or(&[][..], Vec::as_slice);
        let holders = BTreeSet::from_iter(branches.iter().flat_map(BranchId::holders));
        let mut answers = Vec::new();
        if let (Standing::Undecided, Some(branch)) = (it.standing, branches.first()) {
            for holder in holders.iter().filter_map(|it| self.named(it)) {
                answers.push(sessions::deciding(holder, branch).await);
            }
        }
        for (branch, database) in branches
            .iter()
            .filter_map(|it| Some((it, self.named(it.resource())?)))
        {
            answers.push(sessions::owning(database, branch).await);
        }
        let mut complain = |cause| problems.push(format!("the sessions cannot be read: {cause}"));
        let sessions = Vec::from_iter(
            answers
                .into_iter()
                .flat_map(|it| it.map_err(&mut complain))
                .flatten(),
        );
        Stuck {
            advice: self.advice(&it, &holders, !sessions.is_empty()),
            coordinator: coordinator.to_owned(),
            age_seconds: it.age.map(|it| it.as_secs()),
            outcome: match it.standing {
                Standing::Commit => Outcome::Commit,
                Standing::Rollback => Outcome::Rollback,
                Standing::Damaged => Outcome::Damaged,
                _ => Outcome::Unknown,
            },
            holders: holders.into_iter().map(str::to_owned).collect(),
            branches: it.resources,
            id: it.id,
            sessions,
        }
    }

    fn advice(&self, it: &Unresolved, holders: &BTreeSet<&str>, has_sessions: bool) -> String {
        let (id, needed) = (&it.id, || {
            holders
                .iter()
                .copied()
                .chain(it.resources.iter().map(|it| &**it))
        });
        let not_given = needed().find(|name| self.all.iter().all(|it| it.name != *name));
        let absent = needed().find(|it| self.named(it).is_none());
        match (it.standing, not_given, absent) {
            (Standing::Damaged, ..) => format!("It committed, but a branch was rolled back by hand. Repair the data, and then run `txn forget {id}`."),
            (_, Some(name), _) => format!("It also uses the database `{name}`. Add `--db {name}=URL`."),
            (Standing::Unrecognized, ..) => "It has a later release's format, or a database has the wrong name. Use that release's `txn`, and its names.".into(),
            (Standing::Undecided, _, Some(name)) if holders.contains(name) => format!(
                "Only `{name}` knows whether it committed. Bring that back, and run `txn recover`. If it is lost for good, \
                 run `txn resolve {id}` with `--commit` or `--rollback`."
            ),
            _ if has_sessions => "An instance is still at work on it. If that is frozen or its machine is gone, end its sessions, and run `txn recover`.".into(),
            (Standing::Undecided, ..) => "No decision has committed, and a read cannot prove that none will. `txn recover` finds out.".into(),
            (.., Some(name)) => format!("Bring `{name}` back, and run `txn recover`."),
            _ => "Run `txn recover`.".into(),
        }
    }
}

/// The coordinators that have decisions there, and its prepared branches. `None` if none has ever used it.
async fn traces(database: &Database) -> Result<Option<(Vec<String>, Vec<String>)>, Error> {
    let error = match database
        .ask("SELECT DISTINCT coordinator FROM txn_decision WHERE version > 0")
        .await
    {
        Ok(names) => {
            return Ok(Some((
                names.concat(),
                prepared_branches(&*database.pool).await?,
            )));
        }
        Err(error) => error,
    };
    // MySQL's catalogue leaves out a table to which the login has no right.
    let cause = std::error::Error::source(&error).and_then(|it| it.downcast_ref::<sqlx::Error>());
    let code = cause.and_then(|it| it.as_database_error()?.code());
    let may_be_hidden = database.dialect() == Dialect::MySql && code.as_deref() != Some("42S02");
    match may_be_hidden || !database.schemas_with("txn_decision").await?.is_empty() {
        true => Err(Error::with_cause(
            error.kind(),
            "the login needs `SELECT` on `txn_decision`, and the application's search path",
            error,
        )),
        false => Ok(None),
    }
}
