//! Which sides meet in each section, and on what terms.

use std::slice;
use std::time::Duration;

use tokio::runtime::Runtime;

use super::bitronix::{self, BITRONIX};
use super::contest::{Comparison, Contest, Measure};
use super::drivers::{self, Rows};
use super::load::BATCH;
use super::store::{CLIENTS, Engine, Store, Syncs, describe_disk};
use crate::options::Options;
use crate::table::Table;

const SERVERS: &[Engine] = &[Engine::Postgres, Engine::MariaDb];
const ENGINES: &[Engine] = &[Engine::Postgres, Engine::MariaDb, Engine::Sqlite];

const ONE_DATABASE: &str = "No side syncs the disk. All run at the server's default level, read \
    committed, unless the row says serializable, and begin `IMMEDIATE` on SQLite. By hand sends \
    `BEGIN`, the prepared updates and `COMMIT`. txn sends the same with its own checks in those \
    messages. The least is an empty scope, a shared slot and one box for each statement, with no \
    fault handling. sqlx's default pool, which SeaORM also uses, pings a connection on its way out \
    and back. The other pools do not.";

fn method() -> String {
    format!(
        "The sides take turns in rotating order, at batches of {BATCH} transactions for each \
         client, on pools of {CLIENTS}. Speed is the median of the ratios within a round, with \
         quartiles, and above 1x the side is faster than its baseline. Time, a median, and CPU \
         time, a mean, are the side's and then the baseline's."
    )
}

/// The terms of a contest on one database.
struct Terms {
    clients: i32,
    measure: Measure,
    batches: usize,
    choose: fn(Rows) -> Vec<Comparison>,
}

const TWO_UPDATES: Terms = Terms {
    clients: 1,
    measure: Measure::Transaction(2),
    batches: 300,
    choose: |rows| [rows.main, rows.details].concat(),
};

pub fn databases(options: &Options, table: &mut Table) {
    let crowded = Terms {
        clients: CLIENTS,
        batches: 16,
        choose: |rows| rows.main,
        ..TWO_UPDATES
    };
    table.explain("A transaction of two updates.");
    on_one_database(options, table, ENGINES, &[TWO_UPDATES, crowded], None);
}

pub fn latency(options: &Options, table: &mut Table) {
    let terms = Terms {
        batches: 3,
        ..TWO_UPDATES
    };
    let hot_row = Terms {
        clients: 8,
        measure: Measure::HotRow,
        batches: 3,
        choose: |rows| rows.on_a_hot_row,
    };
    table.explain("A transaction of two updates, through a proxy that delays each round trip.");
    let delay = Some(Duration::from_millis(1));
    on_one_database(options, table, SERVERS, &[terms, hot_row], delay);
}

pub fn statements(options: &Options, table: &mut Table) {
    let terms = Terms {
        clients: 1,
        measure: Measure::FurtherUpdate(2, 12),
        batches: 20,
        choose: |rows| rows.main.into_iter().take(1).collect(),
    };
    table
        .explain("One further update: a tenth of the difference between transactions of 12 and 2.");
    on_one_database(options, table, ENGINES, &[terms], None);
}

fn on_one_database(
    options: &Options,
    table: &mut Table,
    engines: &[Engine],
    terms: &[Terms],
    delay: Option<Duration>,
) {
    let runtime = Runtime::new().unwrap();
    let _entered = runtime.enter();
    let (mut plans, mut setting) = (Vec::new(), Vec::new());
    for &engine in engines {
        let contests = contests_on(engine, terms, options);
        if contests.is_empty() {
            continue;
        }
        let mut store = Store::start(engine, Syncs::Off);
        let added = delay.map(|delay| store.delay(delay).as_secs_f64() * 1e3);
        let added = added.map(|added| format!(" with {added:.2} ms added"));
        setting.push(store.version() + &added.unwrap_or_default());
        plans.push((store, contests));
    }
    let (setting, versions) = (setting.join(", "), drivers::versions());
    table.explain(&method());
    table.explain(&format!("{ONE_DATABASE} {setting}; {versions}."));
    for (store, contests) in plans {
        for contest in contests {
            contest.run(options, slice::from_ref(&store), table);
        }
    }
}

fn contests_on(engine: Engine, terms: &[Terms], options: &Options) -> Vec<Contest> {
    let mut contests = Vec::new();
    for driver in drivers::ALL {
        for terms in terms {
            let contest = Contest {
                subject: format!("{engine}, {}", driver.name),
                clients: terms.clients,
                measure: terms.measure,
                batches: terms.batches,
                rows: (terms.choose)((driver.one_database)(engine)),
            };
            contests.extend(contest.narrowed(options));
        }
    }
    contests
}

pub fn two_phase(options: &Options, table: &mut Table) {
    let contests = [(1, 40), (8, 12), (CLIENTS, 9)].map(|(clients, batches)| {
        let mut rows = Vec::new();
        for driver in drivers::ALL {
            rows.extend(driver.two_databases);
        }
        if clients == CLIENTS && !options.no_peers {
            let mut ours: Vec<_> = rows.iter().map(|&[side, _]: &Comparison| side).collect();
            ours.retain(|side| side.name.contains("txn"));
            ours.dedup_by_key(|side| side.name);
            rows.extend(ours.into_iter().map(|side| [side, BITRONIX]));
        }
        let contest = Contest {
            subject: "Two databases".into(),
            clients,
            measure: Measure::Transaction(1),
            batches,
            rows,
        };
        contest.narrowed(options)
    });
    let contests: Vec<_> = contests.into_iter().flatten().collect();
    if contests.is_empty() {
        return;
    }

    let runtime = Runtime::new().unwrap();
    let _entered = runtime.enter();
    let server = Store::start(Engine::Postgres, Syncs::On);
    let stores = ["orders", "billing"].map(|name| server.sibling(name));
    let mut versions = drivers::versions();
    let mut rows = contests.iter().flat_map(|contest| &contest.rows);
    if rows.any(|[_, baseline]| baseline.name == BITRONIX.name) {
        versions += &format!(", {}", bitronix::version());
    }
    table.explain("One update on each of two databases of one server.");
    table.explain(&method());
    table.explain(&format!(
        "All sides run at read committed, and sync each commit. Plain is two transactions, one \
         after the other. The protocol by hand sends `BEGIN` and the update to each database, then \
         inserts the decision row in the first, prepares the second, commits the first and sends \
         `COMMIT PREPARED`. txn also asks for the branch's id and checks the session's role and \
         durability. Its recovery, which deletes its decision rows, runs during every side's \
         batches. Bitronix prepares both databases and forces its journal. {}; {versions}; {}.",
        server.version(),
        describe_disk(),
    ));
    for contest in contests {
        contest.run(options, &stores, table);
        let prepared = server.query("SELECT gid FROM pg_prepared_xacts");
        assert!(prepared.is_empty(), "left prepared: {prepared:?}");
    }
}
