//! Transaction control that is easy to miss when reading SQL text.

use super::prelude::*;

/// Each of these ends the transaction, and the last two hide that by starting another.
const ENDINGS: [&str; 5] = [
    "COMMIT",
    "END",
    "ROLLBACK",
    "COMMIT AND CHAIN",
    "ROLLBACK; BEGIN",
];

/// Checks the promise for `disguise` with each ending in place of its `{}`, after `preamble`.
async fn keeps_the_promise(lab: &Lab, db: &Db, preamble: &str, disguise: &str) {
    for ending in ENDINGS {
        let script = disguise.replace("{}", ending);
        for commits in [true, false] {
            // Shown only if the case fails.
            println!("{preamble}, then {script:?}, in a body that commits: {commits}");
            let result = required(async {
                db.insert(1).await?;
                db.run(preamble).await?;
                let _ = db.run(&script).await;
                let _ = db.insert(2).await;
                if commits { Ok(()) } else { decline() }
            });
            assert_promise(&result.await, &lab.committed().await, &[1, 2]);
            lab.reset().await;
        }
    }
}

/// Checks that the server does see a statement in `disguise`, or the case would prove nothing.
async fn assert_is_live(lab: &Lab, preamble: &str, disguise: &str) {
    let plain = lab.fixture.outsider().await;
    let script = disguise.replace("{}", "COMMIT");
    for sql in ["BEGIN; INSERT INTO item VALUES (1)", preamble, &script] {
        plain.run(sql).await.unwrap();
    }
    assert_eq!(lab.committed().await, [1], "{script:?} does not commit");
    lab.reset().await;
}

pub(super) async fn an_ending_after_a_continued_string_never_splits_the_transaction(lab: &Lab) {
    for disguise in [
        "SELECT E'a'\n'\\''; {}; --'",
        "SELECT e'a' -- why\n  '\\''; {}; --'",
        "SELECT E'a'\r'b'\n'\\''; {}; --'",
    ] {
        assert_is_live(lab, "SELECT 1", disguise).await;
        keeps_the_promise(lab, &lab.db, "SELECT 1", disguise).await;
    }
}

pub(super) async fn an_ending_after_a_backslash_never_splits_the_transaction(lab: &Lab) {
    let (escaping, literal) = ("SELECT 'a\\''; {}; --'", "SELECT 'a\\'; {}; -- '");
    let situations = lab.dialect.pick_server(
        vec![
            ("SET LOCAL standard_conforming_strings = off", escaping),
            (
                "SELECT set_config('standard_conforming_strings', 'off', true)",
                escaping,
            ),
            ("SET LOCAL standard_conforming_strings = on", literal),
        ],
        vec![
            ("SET sql_mode = 'NO_BACKSLASH_ESCAPES'", literal),
            ("SET sql_mode = ''", "SELECT 'a\\''; {}; -- '"),
        ],
    );
    for (preamble, disguise) in situations {
        assert_is_live(lab, preamble, disguise).await;
        keeps_the_promise(lab, &lab.db, preamble, disguise).await;
    }
}

pub(super) async fn backslashes_that_escape_by_default_never_split_the_transaction(lab: &Lab) {
    let setting = "DO $$ BEGIN EXECUTE format('ALTER ROLE CURRENT_USER IN DATABASE %I \
        SET standard_conforming_strings = off', current_database()); END $$";
    lab.outside.run(setting).await.unwrap();
    let disguise = "SELECT 'a\\''; {}; --'";
    assert_is_live(lab, "SELECT 1", disguise).await;
    let db = lab.open(pool_of(1)).await;
    keeps_the_promise(lab, &db, "SELECT 1", disguise).await;
}

pub(super) async fn an_insert_is_refused_or_committed_however_autocommit_was_turned_off(lab: &Lab) {
    let db = lab.open(pool_of(1)).await;
    for sql in [
        "SET `autocommit` = 0",
        "SET SESSION `AutoCommit` = OFF",
        "SET @@session.`autocommit` := 0",
        "EXECUTE IMMEDIATE CONCAT('SET auto', 'commit = 0')",
        "PREPARE it FROM 'SET autocommit = 0'; EXECUTE it",
    ] {
        for (name, scope) in named![disabled, one_connection] {
            println!("{name}: {sql}");
            let result = scope(Box::pin(async {
                // Refusing this is as good as refusing the insert.
                let _ = db.run(sql).await;
                db.insert(1).await
            }))
            .await;
            assert_ne!(kind_of(&result), Some(ErrorKind::InDoubt), "{result:?}");
            assert_promise(&result, &lab.committed().await, &[1]);
            lab.until_idle().await;
            lab.reset().await;
        }
    }
}

pub(super) async fn in_read_only_a_commit_after_a_query_is_an_error_like_any_other(lab: &Lab) {
    let rival = lab.rival().await;
    for sql in ["COMMIT", "SELECT 1; COMMIT", "SELECT 1; COMMIT; BEGIN"] {
        println!("{sql}");
        let result = read_only(async {
            lab.db.balance(1).await?;
            lab.db.run(sql).await
        });
        assert_says(&result.await, &["transaction"]);

        let _ = read_only(async {
            let before = lab.db.balance(1).await.unwrap();
            let ending = lab.db.run(sql).await;
            // Where readers take locks, this fails for as long as the transaction lasts.
            let _ = rival.deposit(1, 10).await;
            if let Ok(after) = lab.db.balance(1).await {
                assert!(ending.is_err(), "the ending went unnoticed");
                assert_eq!(after, before, "a read from outside the transaction");
            }
            lab.db.insert(1).await
        })
        .await;
        assert_eq!(lab.committed().await, NOTHING);
    }
}
