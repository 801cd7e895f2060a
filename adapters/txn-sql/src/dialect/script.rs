//! Just enough reading of SQL text to see where statements begin, and with which words.
//!
//! The reading gives early, friendly errors, and can be wrong: how quotes end depends on the
//! session's settings. So [`Script::is_unsure`] ignores quotes, and says when to ask the server.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use super::kind::Dialect;
use super::tokens::{Tokens, is_space};

/// What a piece of the user's SQL does, as far as its leading words tell.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Script {
    /// It stands for whatever user code sends on a borrowed connection.
    pub is_loan: bool,
    /// Some statement begins or ends a transaction or a savepoint.
    pub controls_transaction: bool,
    /// Some statement begins or ends a whole transaction.
    pub controls_whole: bool,
    /// Some statement would end a MySQL transaction that is not XA.
    pub ends_without_xa: bool,
    /// How many more savepoints it sets than it releases.
    pub savepoints: i32,
    /// Some statement rolls back to a savepoint.
    pub rolls_back_to: bool,
    /// It is a bare `COMMIT` or `ROLLBACK`.
    pub only_ends: bool,
    /// It is one query, `SHOW`, or a listing of XA's branches.
    pub gives_rows: bool,
    /// The first statement opens a transaction, which is then the script's own business.
    pub starts_with_begin: bool,
    /// It opens a transaction and does nothing else.
    pub only_begins: bool,
    /// The first statement is `INSERT`, `UPDATE` or `DELETE`.
    pub starts_with_write: bool,
    /// The first statement writes rows, in any way that its text shows.
    pub writes_rows: bool,
    /// The first statement does not take PostgreSQL's snapshot, and may have to come before it.
    pub precedes_snapshot: bool,
    /// It is one `SELECT`, or a query that starts with `WITH`.
    pub is_query: bool,
    pub has_several: bool,
    /// It may begin or end a transaction, even if nothing above says so.
    pub is_unsure: bool,
    /// The same, where MySQL's statements can also commit implicitly.
    pub is_unsure_without_xa: bool,
    /// See [`Script::inspect`].
    pub is_blind_insert: bool,
    pub takes_locks: bool,
    /// It is a hook's `SET`, which is sent again if it is undone.
    pub is_hook_setting: bool,
    pub table_use: Option<TableUse>,
}

/// What one MySQL statement does to one table, which is known by a hash of its name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum TableUse {
    MakesTemporary(u64),
    /// `None` for several tables.
    Drops(Option<u64>),
    Writes(u64),
}

const BEGINNINGS: [&str; 5] = ["BEGIN", "SAVEPOINT", "XA", "START", "PREPARE"];
const ENDINGS: [&str; 5] = ["COMMIT", "END", "ROLLBACK", "ABORT", "RELEASE"];
const WITHOUT_SNAPSHOT: &str = "LOCK SET RESET SHOW SAVEPOINT RELEASE ROLLBACK LISTEN UNLISTEN \
    NOTIFY FETCH MOVE CHECKPOINT";
/// MySQL's statements that run others. Only there can a routine end a transaction.
const ROUTINES: &str = "CALL EXECUTE BEGIN DECLARE IF CASE LOOP WHILE REPEAT FOR";
/// MySQL's statements that never commit. Functions and triggers are not allowed to.
const NEVER_COMMIT: &str = "KILL SELECT WITH ( VALUES TABLE INSERT UPDATE DELETE REPLACE DO SHOW \
    EXPLAIN DESCRIBE DESC USE SET SAVEPOINT RELEASE ROLLBACK";
const ALWAYS_COMMIT: &str = "COMMIT ALTER RENAME TRUNCATE LOCK GRANT REVOKE OPTIMIZE REPAIR CHECK \
    FLUSH RESET CACHE INSTALL UNINSTALL CHANGE START STOP BACKUP";

impl Dialect {
    pub(crate) fn read(self, sql: &str) -> Script {
        Script::read_everyday(sql).unwrap_or_else(|| Script::read_in_full(self, sql))
    }
}

impl Script {
    /// Most SQL is one statement that begins with one of these.
    #[inline]
    fn read_everyday(sql: &str) -> Option<Script> {
        let is_query = match sql.as_bytes().get(..7)? {
            b"SELECT " => true,
            b"INSERT " | b"UPDATE " | b"DELETE " => false,
            _ => return None,
        };
        (!sql.contains(';')).then(|| Script {
            is_query,
            gives_rows: is_query,
            starts_with_write: !is_query,
            writes_rows: !is_query,
            ..Script::default()
        })
    }

    #[inline(never)]
    fn read_in_full(dialect: Dialect, sql: &str) -> Script {
        let mut script = Script::default();
        let mut tokens = Tokens { dialect, rest: sql };
        let (mut in_routine, mut count) = (false, 0);
        while let Some(first) = tokens.find(|token| *token != ";") {
            count += 1;
            let mut after = tokens.clone().take_while(|token| *token != ";");
            let words = [Some(first), after.next(), after.next()].map(Option::unwrap_or_default);

            if count == 1 {
                script.read_first(words);
                script.writes_rows = writes_rows(first, &tokens);
                if dialect == Dialect::MySql {
                    script.doubt_first(words, sql, &sql[..sql.len() - tokens.rest.len()]);
                }
            }
            if in_routine {
                in_routine = !is(first, &["END"]);
            } else {
                script.read_control(&tokens, words, count == 1);
            }
            script.ends_without_xa |= sets_autocommit(first, &tokens)
                || dialect == Dialect::MySql && ends_without_xa(words, &tokens);
            if !tokens.rest.contains(';') {
                break;
            }
            in_routine |= skip_statement(first, &mut tokens);
        }
        script.has_several = count > 1;
        script.only_begins = script.starts_with_begin && count == 1;
        script.is_query &= count == 1;
        script.only_ends &= count == 1;
        script.gives_rows &= count == 1;
        script.is_unsure |= sql.split(';').skip(1).any(|it| may_control(dialect, it));
        script.is_unsure_without_xa |= script.is_unsure;
        script
    }

    fn read_first(&mut self, words: [&str; 3]) {
        let [first, second, _] = words;
        let recovers = is(first, &["XA"]) && is(second, &["RECOVER"]);
        self.starts_with_begin = begins(words) && !recovers;
        self.only_ends = is(first, &["COMMIT", "ROLLBACK"]) && second.is_empty();
        self.starts_with_write = is(first, &["INSERT", "UPDATE", "DELETE"]);
        self.precedes_snapshot = is_among(first, WITHOUT_SNAPSHOT);
        self.is_query = is(first, &["SELECT", "WITH"]);
        self.gives_rows = self.is_query
            || is(first, &["SHOW"])
            || recovers
            || second == "txn_prepared" && first == "CALL";
    }

    /// For MySQL. `opening` is the text up to the end of the first word.
    fn doubt_first(&mut self, [first, second, _]: [&str; 3], sql: &str, opening: &str) {
        let sets = |words: &[&str]| is(first, &["SET"]) && words.iter().any(|it| mentions(sql, it));
        // The server may run such a comment or skip it, so any word after it may be the first.
        let is_conditional = opening.contains("/*!") || opening.contains("/*M!");
        let has_label = second == ":";
        self.is_unsure = is_among(first, ROUTINES)
            || has_label
            || is_conditional
            || sets(&["STATEMENT", "AUTOCOMMIT"]);
        self.is_unsure_without_xa = !is_among(first, NEVER_COMMIT) || sets(&["PASSWORD", "ROLE"]);
    }

    fn read_control(&mut self, rest: &Tokens<'_>, words: [&str; 3], is_first: bool) {
        let [first, second, third] = words;
        let controls = begins(words) || is(first, &ENDINGS) || sets_autocommit(first, rest);
        let (sets, releases) = (is(first, &["SAVEPOINT"]), is(first, &["RELEASE"]));
        let goes_back = is(first, &["ROLLBACK"]) && (is(second, &["TO"]) || is(third, &["TO"]));
        let controls_whole = controls && !(sets || releases || goes_back);
        let counts = match rest.dialect {
            Dialect::Postgres => true,
            // A later statement may be part of a compound one.
            Dialect::MySql => is_first,
            // A script may have savepoints of its own.
            Dialect::Sqlite => is_first || controls_whole,
        };
        if counts {
            self.controls_transaction |= controls;
            self.controls_whole |= controls_whole;
            self.savepoints += i32::from(sets) - i32::from(releases);
            self.rolls_back_to |= goes_back;
        }
    }

    /// Adds what only a test sandbox needs: whether `sql` locks rows or tables without writing
    /// them, and whether it is one MySQL `INSERT` that selects nothing.
    pub fn inspect(&mut self, dialect: Dialect, sql: &str, is_in_hook: bool) {
        let (mut words, mut previous) = (Tokens { dialect, rest: sql }, "");
        let first = (words.clone().next().filter(|_| !self.has_several)).unwrap_or_default();
        self.is_hook_setting =
            is_in_hook && is(first, &["SET"]) && !words.clone().any(|it| it == "(");
        self.takes_locks = words.clone().any(|token| {
            let follows_for = is(std::mem::replace(&mut previous, token), &["FOR"]);
            is(token, &["LOCK"]) || follows_for && is(token, &["UPDATE", "SHARE", "NO", "KEY"])
        });
        let is_insert = dialect == Dialect::MySql && is(first, &["INSERT"]);
        self.is_blind_insert =
            is_insert && !words.any(|it| is(it, &["SELECT", "UPDATE", "IGNORE"]));
        if dialect == Dialect::MySql && !self.has_several {
            self.table_use = table_use(Tokens { dialect, rest: sql });
        }
    }
}

fn table_use(tokens: Tokens<'_>) -> Option<TableUse> {
    let mut words = tokens.filter(|it| !is_among(it, "INTO FROM IGNORE TABLE IF NOT EXISTS OR ;"));
    let [first, second, third] = [(); 3].map(|()| words.next().unwrap_or_default());
    let hash =
        |name: &str| BuildHasherDefault::<DefaultHasher>::new().hash_one(name.trim_matches('`'));
    if is(second, &["TEMPORARY"]) {
        return match is(first, &["CREATE"]) {
            true => Some(TableUse::MakesTemporary(hash(third))),
            false => is(first, &["DROP"])
                .then(|| TableUse::Drops(words.next().is_none().then(|| hash(third)))),
        };
    }
    let writes_one = is(first, &["INSERT", "REPLACE"]) && third != "."
        || is(first, &["UPDATE"]) && is(third, &["SET"])
        || is(first, &["DELETE"]) && is(third, &["", "WHERE", "ORDER", "LIMIT"]);
    writes_one.then(|| TableUse::Writes(hash(second)))
}

fn writes_rows(first: &str, rest: &Tokens<'_>) -> bool {
    const WRITES: [&str; 4] = ["INSERT", "UPDATE", "DELETE", "MERGE"];
    let mut previous = first;
    let is_write = |token| {
        let is_lock = is(std::mem::replace(&mut previous, token), &["FOR", "KEY"]);
        is(token, &WRITES) && !is_lock
    };
    is(first, &WRITES)
        || is(first, &["REPLACE"])
        || is(first, &["WITH"]) && rest.clone().any(is_write)
}

fn begins([first, second, _]: [&str; 3]) -> bool {
    match is(first, &["START", "PREPARE"]) {
        true => is(second, &["TRANSACTION"]),
        false => is(first, &BEGINNINGS) && !is(second, &["NOT"]),
    }
}

/// Goes past the next semicolon. Gives whether that is inside the body of a routine or trigger.
fn skip_statement(first: &str, tokens: &mut Tokens<'_>) -> bool {
    let dialect = tokens.dialect;
    let (mut previous, mut is_trigger, mut in_body) = (first, false, false);
    for token in tokens.take_while(|token| *token != ";") {
        is_trigger |= is(token, &["TRIGGER"]) && is(previous, &["CREATE", "TEMP", "TEMPORARY"]);
        in_body |= match dialect {
            Dialect::Sqlite => is_trigger,
            _ => is(first, &["CREATE"]) && is(previous, &["BEGIN"]) && is(token, &["ATOMIC"]),
        };
        in_body &= !(is(previous, &["ATOMIC"]) && is(token, &["END"]));
        previous = token;
    }
    in_body
}

/// Whether `text`, which follows a semicolon, could control the transaction if it were a statement.
fn may_control(dialect: Dialect, text: &str) -> bool {
    let text = text.trim_start_matches(is_space);
    let word_end = text.find(|c: char| !c.is_ascii_alphabetic());
    let word = &text[..word_end.unwrap_or(text.len())];
    match dialect {
        Dialect::MySql => !text.is_empty(),
        _ if is(word, &["SAVEPOINT", "RELEASE"]) => false,
        _ => text.starts_with(['-', '/']) || is(word, &BEGINNINGS) || is(word, &ENDINGS),
    }
}

fn ends_without_xa([first, second, third]: [&str; 3], rest: &Tokens<'_>) -> bool {
    if is(first, &["SET"]) && is(second, &["STATEMENT"]) {
        let mut rest = rest.clone();
        let mut own = rest.by_ref().take_while(|it| *it != ";");
        let first = own.any(|it| is(it, &["FOR"])).then(|| own.next()).flatten();
        let mut after = rest.clone();
        let words = [first, after.next(), after.next()].map(Option::unwrap_or_default);
        return !is(words[0], &["SET"]) && ends_without_xa(words, &rest);
    }
    let mut next_words = rest.clone().take(3);
    is_among(first, ALWAYS_COMMIT)
        || is(first, &["CREATE", "DROP"]) && !next_words.any(|it| is(it, &["TEMPORARY", "PREPARE"]))
        || is(first, &["ANALYZE"]) && is(second, &["TABLE", "LOCAL", "NO_WRITE_TO_BINLOG"])
        || is(first, &["LOAD"]) && is(second, &["INDEX"])
        || is(first, &["SET"]) && is(second, &["PASSWORD"])
        || is(first, &["BEGIN"]) && is(second, &["", "WORK"])
        || is(first, &["ROLLBACK"]) && !is(second, &["TO"]) && !is(third, &["TO"])
}

fn sets_autocommit(first: &str, rest: &Tokens<'_>) -> bool {
    let mut before = ["", "", first];
    (rest.dialect == Dialect::MySql && is(first, &["SET"]))
        && rest.clone().take_while(|it| *it != ";").any(|token| {
            let [earlier, sign, name] = before;
            before = [sign, name, token];
            let is_users_variable = sign == "@" && earlier != "@";
            is(name.trim_matches(['`', '"']), &["AUTOCOMMIT"])
                && !is_users_variable
                && matches!(token, "=" | ":")
        })
}

fn mentions(sql: &str, word: &str) -> bool {
    let mut pieces = sql.as_bytes().windows(word.len());
    pieces.any(|piece| piece.eq_ignore_ascii_case(word.as_bytes()))
}

fn is_among(token: &str, words: &str) -> bool {
    words.split(' ').any(|it| token.eq_ignore_ascii_case(it))
}

fn is(token: &str, words: &[&str]) -> bool {
    words.iter().any(|word| token.eq_ignore_ascii_case(word))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn controls(sql: &str) -> bool {
        Dialect::Postgres.read(sql).controls_transaction
    }

    #[test]
    fn the_short_way_reads_as_the_long_way_does() {
        for dialect in [Dialect::Postgres, Dialect::MySql, Dialect::Sqlite] {
            for sql in "SELECT 1|INSERT t SET a = 1|UPDATE t SET a = 1|DELETE FROM t".split('|') {
                let full = Script::read_in_full(dialect, sql);
                assert_eq!(Script::read_everyday(sql), Some(full), "{sql}");
            }
        }
    }

    #[test]
    fn transaction_control_is_found_wherever_it_stands() {
        for sql in [
            "commit",
            " /* a /* nested */ comment */ -- line\n END",
            ";;ROLLBACK",
            "UPDATE t SET a = ';' ; Commit;",
            "SELECT E'\\'', '\\'; COMMIT",
            "SELECT E'a''\\''; COMMIT",
            "SELECT E'a'\n'\\''; COMMIT; --'",
            "SELECT $1, a$b$ FROM t; ABORT",
            "SELECT $é$;$é$; PREPARE TRANSACTION 'x'",
            "SELECT begin atomic FROM t; END",
            "CREATE FUNCTION f() RETURNS int BEGIN ATOMIC SELECT 1; END; COMMIT",
            "CREATE PROCEDURE p() BEGIN ATOMIC END; END",
        ] {
            assert!(controls(sql), "{sql}");
        }
    }

    #[test]
    fn the_same_words_in_text_and_routines_are_left_alone() {
        for sql in [
            "",
            "SELECT 'x; COMMIT', \"; end\"",
            "SELECT 'it''s; commit'",
            "SELECT 1 -- ; COMMIT",
            "DO $$ BEGIN PERFORM 1; END $$",
            "DO $a$ BEGIN PERFORM $$; COMMIT$$; END $a$; SELECT 1",
            "PREPARE plan AS SELECT 1",
            "CREATE FUNCTION f() RETURNS int BEGIN ATOMIC SELECT 1; SELECT 2; END; SELECT 3",
            "SELECT 'é; /* $é unfinished",
        ] {
            assert!(!controls(sql), "{sql}");
        }
        let trigger = "CREATE TRIGGER t AFTER INSERT ON a BEGIN DELETE FROM b; END";
        assert!(!Dialect::Sqlite.read(trigger).controls_transaction);
        let block = "BEGIN NOT ATOMIC SELECT 1; END";
        assert!(!Dialect::MySql.read(block).controls_transaction);
    }

    #[test]
    fn the_server_is_asked_wherever_a_setting_could_end_a_quote_early() {
        let is_unsure = |sql| Dialect::Postgres.read(sql).is_unsure;
        assert!(is_unsure(r"SELECT '\''; commit; --'"));
        assert!(is_unsure(r"SELECT '\''; /* ; */ end; --'"));
        assert!(!is_unsure("SELECT 'a; b'; SELECT 1;"));
    }

    #[test]
    fn a_call_is_found_behind_any_prefix() {
        let runs_routine = |sql| Dialect::MySql.read(sql).is_unsure;
        for sql in [
            "/* why */ call p()",
            "SET STATEMENT max_statement_time = 5 FOR CALL p()",
            "/*!*/ CALL p()",
            "/*!999999 SELECT */ CALL p()",
        ] {
            assert!(runs_routine(sql), "{sql}");
        }
        assert!(!runs_routine("SELECT /*! STRAIGHT_JOIN */ 1"));
    }

    #[test]
    fn savepoints_are_told_from_whole_transactions() {
        for (sql, whole, savepoints, goes_back) in [
            ("SAVEPOINT a; SAVEPOINT b; RELEASE b", false, 1, false),
            ("rollback work to a", false, 0, true),
            ("ROLLBACK TO a; COMMIT", true, 0, true),
            ("ROLLBACK AND CHAIN", true, 0, false),
        ] {
            let it = Dialect::Postgres.read(sql);
            let found = (it.controls_whole, it.savepoints, it.rolls_back_to);
            assert_eq!(found, (whole, savepoints, goes_back), "{sql}");
        }
    }

    #[test]
    fn a_whole_transaction_in_one_script_is_not_a_bare_begin() {
        assert!(Dialect::MySql.read("# why\nSTART TRANSACTION;").only_begins);
        assert!(
            !Dialect::MySql
                .read("BEGIN; DELETE FROM t; COMMIT")
                .only_begins
        );
    }
}
