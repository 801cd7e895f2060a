//! One script, run once on a plain connection to learn what it does, and once through txn.

use std::collections::BTreeSet;
use std::fmt;
use std::ops::Range;
use std::time::Duration;

use fastrand::Rng;
use txn_core::{ErrorKind, Mode, Scope};

use super::quoting::pick;
use super::script::{Script, schema};
use crate::support::Engine::{MariaDb, Sqlite};
use crate::support::*;

/// Each trial has items of its own: the body's two, the script's, and the next borrower's.
const ITEMS: i64 = 10;
const UNSYNCED: &str = "PRAGMA synchronous = OFF";

#[derive(Default)]
pub struct Tally {
    scripts: usize,
    in_doubt: usize,
    /// Scripts that ended a plain transaction.
    pub ending: usize,
    /// Scripts that ran whole in a plain transaction, and left it open.
    pub harmless: usize,
    /// Those of the harmless ones that txn failed.
    pub refused: Vec<String>,
    pub faults: Vec<String>,
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Tally {
            scripts,
            in_doubt,
            ending,
            harmless,
            refused,
            faults,
        } = self;
        write!(
            f,
            "{scripts} scripts, {ending} that end a transaction, {in_doubt} in doubt, {} of \
             {harmless} harmless ones refused, {} false answers",
            refused.len(),
            faults.len()
        )?;
        for (label, cases) in [("false", faults), ("refused", refused)] {
            let mut shortest: Vec<_> = cases.iter().collect();
            shortest.sort_by_key(|case| case.len());
            shortest
                .iter()
                .take(8)
                .try_for_each(|case| write!(f, "\n  {label}: {case}"))?;
        }
        Ok(())
    }
}

/// How a body sends its script.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Route {
    Handle,
    NestedScope,
    RawConnection,
    NoTransaction,
}

/// What a script did on a plain connection.
struct Rehearsal {
    succeeded: bool,
    /// Whether the transaction that it began in was no longer the one open afterwards.
    ended: bool,
    /// The items that its session saw afterwards.
    written: BTreeSet<i64>,
    /// Those that outlasted a rollback.
    committed: BTreeSet<i64>,
}

pub struct Bench {
    via: Via,
    has_xa: bool,
    db: Handle,
    store: Store,
    stage: Store,
    /// Every item that a trial found committed.
    seen: BTreeSet<i64>,
    tally: Tally,
}

fn items(connection: &Plain, ids: &Range<i64>) -> BTreeSet<i64> {
    let sql = format!(
        "SELECT id FROM item WHERE id >= {} AND id < {}",
        ids.start, ids.end
    );
    connection.numbers(&sql).into_iter().collect()
}

async fn open(via: Via, store: &Store, has_xa: bool) -> Handle {
    let mut settings = Settings::size(1);
    if via.engine == Sqlite {
        settings = settings.on_connect(UNSYNCED);
    }
    let db = Handle::open_with(via, &store.url, settings).await;
    if has_xa { db } else { db.without_xa() }
}

impl Bench {
    pub async fn new(via: Via, has_xa: bool) -> Bench {
        let [store, stage] = [(); 2].map(|()| Store::new(via.engine));
        for store in [&store, &stage] {
            store.admin.run(schema(via.engine));
        }
        if via.engine == Sqlite {
            stage.admin.run(UNSYNCED);
        }
        let db = open(via, &store, has_xa).await;
        let (seen, tally) = Default::default();
        Bench {
            via,
            has_xa,
            db,
            store,
            stage,
            seen,
            tally,
        }
    }

    pub async fn try_script(&mut self, seed: u64, number: u64) {
        use Route::*;
        let mut rng = Rng::with_seed(seed << 32 | number);
        let ids = number as i64 * ITEMS..(number as i64 + 1) * ITEMS;
        let script = Script::random(&mut rng, self.via.engine, ids.clone().skip(2));
        let route = pick(
            &mut rng,
            &[
                Handle,
                Handle,
                Handle,
                NestedScope,
                RawConnection,
                NoTransaction,
            ],
        );
        let rehearsal = self.rehearse(&script, &ids, route);
        let label = format!(
            "#{number} {route:?} after `{}`: {:?}",
            script.quoting.statement(),
            script.text
        );

        self.db
            .run(&script.quoting.statement())
            .await
            .expect(&label);
        let fault = match route {
            NoTransaction => self.outside(&script, &ids, &rehearsal).await,
            _ => {
                self.inside(&script, &ids, &rehearsal, route, rng.bool(), &label)
                    .await
            }
        };
        let fault = fault.or(self.borrow_again(ids.end - 1).await);
        self.tally.scripts += 1;
        if let Some(fault) = fault {
            self.tally.faults.push(format!("{label}: {fault}"));
            // So that what it left on the connection is not blamed on later scripts.
            self.db = open(self.via, &self.store, self.has_xa).await;
        }
    }

    /// Whatever the script left on the pool's only connection, the next write must commit.
    async fn borrow_again(&mut self, id: i64) -> Option<String> {
        let outcome = self.db.insert(id).await;
        let is_lost = self.look(&(id..id + 1)).is_empty();
        is_lost.then(|| format!("the next borrower's write gave {outcome:?} and is not committed"))
    }

    fn rehearse(&self, script: &Script, ids: &Range<i64>, route: Route) -> Rehearsal {
        let (plain, before) = (&self.stage.admin, ids.start);
        plain.run(&script.quoting.statement());
        if route != Route::NoTransaction {
            plain.run(&format!("BEGIN; INSERT INTO item VALUES ({before})"));
        }
        let succeeded = plain.try_run(&script.text).is_ok();
        // After an error PostgreSQL answers nothing until the rollback.
        let is_readable = succeeded || plain.try_run("SELECT 1").is_ok();
        let written = if is_readable {
            items(plain, ids)
        } else {
            BTreeSet::new()
        };
        let _none_may_be_open = plain.try_run("ROLLBACK");
        if self.via.engine == MariaDb {
            plain.run("SET autocommit = 1; UNLOCK TABLES");
        }
        let committed = items(plain, ids);
        let ended = committed.contains(&before) || is_readable && !written.contains(&before);
        Rehearsal {
            succeeded,
            ended,
            written,
            committed,
        }
    }

    fn look(&mut self, ids: &Range<i64>) -> BTreeSet<i64> {
        let found = items(&self.store.admin, ids);
        self.seen.extend(&found);
        found
    }

    /// The body goes on whatever becomes of the script, which is the hardest case.
    async fn inside(
        &mut self,
        script: &Script,
        ids: &Range<i64>,
        rehearsal: &Rehearsal,
        route: Route,
        gives_up: bool,
        label: &str,
    ) -> Option<String> {
        let (via, db, before, after) = (self.via, &self.db, ids.start, ids.start + 1);
        let (mut acknowledged, mut sent) = (BTreeSet::from([before]), Ok(()));
        let outcome = via.transaction(async {
            db.insert(before).await.expect(label);
            sent = match route {
                Route::RawConnection => db.run_raw(&script.text).await,
                Route::NestedScope => {
                    via.scope(Scope::new(Mode::Nested), db.run(&script.text))
                        .await
                }
                _ => db.run(&script.text).await,
            };
            if sent.is_ok() && rehearsal.succeeded && !rehearsal.ended {
                acknowledged.extend(&rehearsal.written);
            }
            if db.insert(after).await.is_ok() {
                acknowledged.insert(after);
            }
            if gives_up { give_up() } else { Ok(()) }
        });
        let outcome = unless_it_hangs(label, outcome).await;
        let found = self.look(ids);

        self.tally.ending += usize::from(rehearsal.ended);
        self.tally.in_doubt += usize::from(is_in_doubt(&outcome));
        if rehearsal.succeeded && !rehearsal.ended && !script.has_control {
            self.tally.harmless += 1;
            if sent.is_err() || kind(&outcome).is_some() {
                self.tally.refused.push(format!(
                    "{label}: {:?}, {:?}",
                    kind(&sent),
                    kind(&outcome)
                ));
            }
        }
        match &outcome {
            Ok(()) if !acknowledged.is_subset(&found) => Some(format!(
                "Ok, but of {acknowledged:?} only {found:?} are committed"
            )),
            Err(error) if kind(&outcome) != Some(ErrorKind::InDoubt) && !found.is_empty() => {
                Some(format!("{found:?} are committed after `{error}`"))
            }
            _ => None,
        }
    }

    async fn outside(
        &mut self,
        script: &Script,
        ids: &Range<i64>,
        rehearsal: &Rehearsal,
    ) -> Option<String> {
        let outcome = unless_it_hangs(&script.text, self.db.run(&script.text)).await;
        let found = self.look(ids);
        // A Diesel guard may open a transaction of its own, which ends when it is dropped.
        let owed = if self.via.is_blocking() {
            &rehearsal.committed
        } else {
            &rehearsal.written
        };
        let is_lost = outcome.is_ok() && rehearsal.succeeded && !owed.is_subset(&found);
        is_lost.then(|| format!("Ok, but of {owed:?} only {found:?} are committed"))
    }

    /// A transaction that was left open could have been committed by a later trial.
    pub fn finish(mut self) -> Tally {
        let late = self
            .store
            .committed()
            .into_iter()
            .filter(|id| !self.seen.contains(id));
        self.tally
            .faults
            .extend(late.map(|id| format!("#{} committed item {id} late", id / ITEMS)));
        self.tally
    }
}

/// Ends the process if `work` hangs, since a blocked driver cannot be interrupted.
async fn unless_it_hangs<T>(label: &str, work: impl Future<Output = T>) -> T {
    use std::io::Write;
    use std::sync::mpsc::{RecvTimeoutError, channel};
    let ((_running, over), label) = (channel::<()>(), label.to_owned());
    std::thread::spawn(move || {
        if over.recv_timeout(Duration::from_secs(60)) == Err(RecvTimeoutError::Timeout) {
            // Not `eprintln!`, whose captured text would be lost.
            let _ = writeln!(std::io::stderr(), "hangs: {label}");
            std::process::exit(1);
        }
    });
    work.await
}
