//! Duplicates that arrive while the first call runs.

use std::io::{BufRead, BufReader, Lines, Write};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::Duration;

use futures_util::future::join_all;
use txn_core::{Error, Isolation, Scope};
use txn_outbox_tests::Driver;
use txn_sql::Dialect;

use crate::support::World;

on_each_database![
    a_hundred_duplicates_run_the_body_once_at_every_level,
    joined_duplicates_get_the_value_past_their_snapshot,
    different_keys_do_not_conflict,
];

const LEVELS: [Isolation; 5] = [
    Isolation::ReadUncommitted,
    Isolation::ReadCommitted,
    Isolation::RepeatableRead,
    Isolation::Snapshot,
    Isolation::Serializable,
];

#[derive(Clone, Copy, Debug, PartialEq)]
enum First {
    Commits,
    Fails,
    IsKilled,
}

struct Racer(Child, Lines<BufReader<ChildStdout>>);

impl Racer {
    fn start(world: &World, driver: Driver, level: Isolation, key: &str, callers: u32) -> Racer {
        let mut command = Command::new(env!("CARGO_BIN_EXE_once-racer"));
        command.args([
            &world.store.url,
            &format!("{driver:?}"),
            &format!("{level:?}"),
            key,
            &callers.to_string(),
        ]);
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let lines = BufReader::new(child.stdout.take().unwrap()).lines();
        Racer(child, lines)
    }

    fn expect(mut self, word: &str) -> Racer {
        assert!(
            self.1.any(|it| it.unwrap() == word),
            "it never said `{word}`"
        );
        self
    }

    fn rest(mut self) -> Vec<String> {
        drop(self.0.stdin.take());
        let said = self.1.map(Result::unwrap).collect();
        self.0.wait().unwrap();
        said
    }
}

async fn a_hundred_duplicates_run_the_body_once_at_every_level(world: &World) {
    let mut drivers = Driver::all_for(world.store.dialect).into_iter().cycle();
    for level in LEVELS {
        for fate in [First::Commits, First::Fails, First::IsKilled] {
            let case = format!("{level:?}, {fate:?}");
            let mut start =
                |callers| Racer::start(world, drivers.next().unwrap(), level, &case, callers);
            let (ran, got): (Vec<_>, Vec<_>) = tokio::task::block_in_place(|| {
                let mut first = start(1).expect("ran");
                let others = [25; 4].map(start).map(|it| it.expect("started"));
                std::thread::sleep(Duration::from_millis(150));
                match fate {
                    First::Commits => {}
                    First::Fails => writeln!(first.0.stdin.as_ref().unwrap(), "fail").unwrap(),
                    First::IsKilled => first.0.kill().unwrap(),
                }
                first.rest();
                others
                    .into_iter()
                    .flat_map(Racer::rest)
                    .partition(|it| it == "ran")
            });
            let (applied, stored) = world.seen().await;
            assert_eq!((applied.len(), stored), (1, 1), "{case}: {got:?}");
            assert_eq!(got, vec![format!("got {}", applied[0]); 100], "{case}");
            assert_eq!(ran.len(), usize::from(fate != First::Commits), "{case}");
            world.clear().await;
        }
    }
}

async fn joined_duplicates_get_the_value_past_their_snapshot(world: &World) {
    // On SQLite a caller has the only write lock from its first statement.
    let reads_first = world.store.dialect != Dialect::Sqlite;
    for level in LEVELS {
        let caller = async |n| {
            if reads_first {
                world.db.run("SELECT COUNT(*) FROM unrelated").await?;
            }
            let slow = async {
                tokio::time::sleep(Duration::from_millis(100)).await;
                world.apply(n).await
            };
            Scope::default()
                .once(world.keys.of("a"))
                .run_async(slow)
                .await
        };
        world
            .store
            .outsider
            .run("CREATE TABLE IF NOT EXISTS unrelated (n INT)")
            .await
            .unwrap();
        let got =
            join_all((0..20).map(|n| Scope::default().isolation(level).run_async(caller(n)))).await;
        let got = got.into_iter().collect::<Result<Vec<_>, Error>>().unwrap();
        assert_eq!(
            (got.clone(), world.seen().await),
            (vec![got[0]; 20], (vec![got[0]], 1)),
            "{level:?}"
        );
        world.clear().await;
    }
}

async fn different_keys_do_not_conflict(world: &World) {
    let caller = async |lane: i64| {
        for n in (0..40).map(|it| it * 6 + lane) {
            for _ in 0..2 {
                assert_eq!(world.pay(&n.to_string(), n).await.unwrap(), n);
            }
        }
    };
    join_all((0..6).map(caller)).await;
    assert_eq!(world.stored().await, 240);
}
