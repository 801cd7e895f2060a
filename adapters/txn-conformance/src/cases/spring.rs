//! Call trees whose outcome was recorded from Spring. `spring/README.md` gives the format.

use serde::Deserialize;

use super::prelude::*;
use crate::sandboxed::{assert_refusal, sandboxed};

const TREES: &str = include_str!("../../spring/cases.jsonl");
/// The most calls in a tree, each of which may hold a connection.
const MOST_CALLS: u32 = 10;

#[derive(Deserialize)]
struct Recorded {
    tree: Call,
    rows: Vec<i64>,
    result: String,
}

#[derive(Deserialize)]
struct Call {
    id: i64,
    mode: String,
    end: String,
    catch: bool,
    children: Vec<Call>,
}

impl Call {
    fn run<'a>(&'a self, db: &'a Db, base: i64) -> Body<'a> {
        let modes = named![
            required,
            requires_new,
            suppress,
            supported,
            mandatory,
            never,
            nested
        ];
        let (_, mode) = (modes.iter().find(|(name, _)| *name == self.mode)).expect("a known mode");
        mode(Box::pin(async move {
            db.insert(base + 2 * self.id).await?;
            for child in &self.children {
                match child.run(db, base).await {
                    // A fault of the database or the adapter is never what a tree means to catch.
                    Err(error) if child.catch && outcome(&error).is_some() => {}
                    result => result?,
                }
            }
            if self.end == "ok" { Ok(()) } else { decline() }
        }))
    }

    fn has_suspending_callee(&self) -> bool {
        self.children.iter().any(|child| {
            matches!(&*child.mode, "requires_new" | "suppress") || child.has_suspending_callee()
        })
    }
}

fn outcome(error: &txn_core::BoxError) -> Option<&'static str> {
    match txn_core::Error::find(&**error).map(txn_core::Error::kind) {
        Some(ErrorKind::Aborted) => Some("aborted"),
        Some(ErrorKind::NoTransaction) => Some("no_transaction"),
        Some(ErrorKind::TransactionExists) => Some("transaction_exists"),
        _ => error.is::<Declined>().then_some("app_error"),
    }
}

/// Gives how many trees were run.
async fn replay(lab: &Lab, wanted: fn(&Call) -> bool) -> usize {
    let db = lab.open(pool_of(MOST_CALLS)).await;
    let (mut count, mut all_rows) = (0, Vec::new());
    for (line, text) in (1..).zip(TREES.lines()) {
        let recorded: Recorded = serde_json::from_str(text).unwrap();
        if !wanted(&recorded.tree) {
            continue;
        }
        // InnoDB locks the gap around a key that was undone. So each tree has ids of its own, and
        // there the odd ones give each call a gap of its own.
        let base = line * 100;
        if lab.dialect == Dialect::MySql {
            let odd = (0..=MOST_CALLS).map(|it| format!("({})", base + 2 * i64::from(it) + 1));
            let fences = format!("INSERT INTO item VALUES {}", Vec::from_iter(odd).join(","));
            lab.outside.run(&fences).await.unwrap();
        }
        let result = match recorded.tree.run(&db, base).await {
            Ok(()) => "ok".to_owned(),
            Err(error) => outcome(&error).map_or_else(|| error.to_string(), str::to_owned),
        };
        let sql = format!("SELECT id AS n FROM item WHERE id >= {base} AND id % 2 = 0 ORDER BY id");
        let rows = lab.outside.integers(&sql).await.unwrap();
        let rows = Vec::from_iter(rows.iter().map(|id| (id - base) / 2));
        assert_eq!(
            (&result, &rows),
            (&recorded.result, &recorded.rows),
            "line {line}: {text}"
        );
        all_rows.extend(rows.iter().map(|id| base + 2 * id));
        count += 1;
    }
    let mut committed = lab.committed().await;
    committed.retain(|id| id % 2 == 0);
    assert_eq!(committed, all_rows, "a tree's work was committed late");
    count
}

pub(super) async fn all_700_trees_give_springs_rows_and_result(lab: &Lab) {
    assert_eq!(replay(lab, |_| true).await, 700);
}

pub(super) async fn the_trees_that_need_one_writer_give_springs_rows_and_result(lab: &Lab) {
    assert_eq!(replay(lab, |tree| !tree.has_suspending_callee()).await, 361);
}

/// Gives how many trees passed. The sandbox must have failed the others.
async fn replay_in_sandboxes(lab: &Lab, wanted: fn(&Call) -> bool) -> usize {
    let mut passed = 0;
    for (line, text) in (1..).zip(TREES.lines()) {
        let recorded: Recorded = serde_json::from_str(text).unwrap();
        if !wanted(&recorded.tree) {
            continue;
        }
        let base = line * 100;
        let test = sandboxed(async {
            let result = match recorded.tree.run(&lab.db, base).await {
                Ok(()) => "ok".to_owned(),
                Err(error) => outcome(&error).map_or_else(|| error.to_string(), str::to_owned),
            };
            let items = lab.db.items().await.unwrap();
            (
                result,
                Vec::from_iter(items.iter().map(|id| (id - base) / 2)),
            )
        });
        match test.await {
            Ok(seen) => {
                assert_eq!(
                    seen,
                    (recorded.result, recorded.rows),
                    "line {line}: {text}"
                );
                passed += 1;
            }
            Err(message) => {
                assert!(
                    recorded.tree.has_suspending_callee(),
                    "line {line}: {message}"
                );
                assert_refusal(&message, "outlive");
            }
        }
    }
    lab.assert_untouched().await;
    passed
}

pub(super) async fn in_a_sandbox_a_tree_that_suspends_gives_springs_outcome_or_fails_the_test(
    lab: &Lab,
) {
    let passed = replay_in_sandboxes(lab, Call::has_suspending_callee).await;
    assert!(passed >= 243, "only {passed} of 339 trees passed");
}

pub(super) async fn in_a_sandbox_the_trees_that_need_one_writer_all_pass(lab: &Lab) {
    let passed = replay_in_sandboxes(lab, |tree| !tree.has_suspending_callee());
    assert_eq!(passed.await, 361);
}
