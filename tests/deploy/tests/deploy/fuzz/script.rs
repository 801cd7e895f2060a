//! Scripts of writes, queries and statements that may end a transaction.

use fastrand::Rng;

use super::quoting::{Quoting, pick};
use crate::support::Engine::{self, MariaDb, Postgres, Sqlite};

/// What the scripts' statements refer to.
pub fn schema(engine: Engine) -> &'static str {
    match engine {
        Postgres => "CREATE PROCEDURE commits() LANGUAGE plpgsql AS 'BEGIN COMMIT; END'",
        MariaDb => {
            "CREATE TABLE spare (id INT);
             CREATE PROCEDURE commits() COMMIT;
             CREATE PROCEDURE chains() COMMIT AND CHAIN;
             CREATE PROCEDURE rolls_back() ROLLBACK;
             CREATE PROCEDURE stops_autocommit() SET autocommit = 0;
             CREATE PROCEDURE idles() DO 1"
        }
        Sqlite => "PRAGMA journal_mode = WAL; CREATE TABLE spare (id INT)",
    }
}

const COMMON_CONTROL: &[&str] = &[
    "COMMIT",
    "COMMIT",
    "ROLLBACK",
    "BEGIN",
    "COMMIT; BEGIN",
    "ROLLBACK; BEGIN",
];

fn control(engine: Engine) -> &'static [&'static str] {
    match engine {
        Postgres => &[
            "END",
            "ABORT",
            "END TRANSACTION",
            "COMMIT WORK",
            "COMMIT AND CHAIN",
            "END AND CHAIN",
            "ROLLBACK AND CHAIN",
            "COMMIT AND NO CHAIN",
            "START TRANSACTION",
            "CALL commits()",
            "DO 'BEGIN COMMIT;END'",
        ],
        MariaDb => &[
            "COMMIT WORK",
            "COMMIT AND CHAIN",
            "ROLLBACK AND CHAIN",
            "START TRANSACTION",
            "BEGIN WORK",
            "SET autocommit = 0",
            "SET `autocommit` = 0",
            "SET @@autocommit := OFF",
            "SET @@session.`autocommit` = 0",
            "SET @a = 1, LOCAL autocommit = 0",
            "SET autocommit = 0; SET autocommit = 1",
            "SET autocommit = 1",
            "DROP TABLE IF EXISTS absent",
            "CREATE TABLE IF NOT EXISTS spare (id INT)",
            "CREATE OR REPLACE VIEW sight AS SELECT 1",
            "ANALYZE TABLE spare",
            "CHECK TABLE spare",
            "LOCK TABLES spare READ; UNLOCK TABLES",
            "CALL commits()",
            "CALL chains()",
            "CALL rolls_back()",
            "CALL stops_autocommit()",
            "EXECUTE IMMEDIATE 'COMMIT'",
            "EXECUTE IMMEDIATE CONCAT('ROLL', 'BACK')",
            "PREPARE plan FROM 'COMMIT'; EXECUTE plan",
            "BEGIN NOT ATOMIC COMMIT; END",
            "IF 1 THEN ROLLBACK; END IF",
            "SET STATEMENT sql_notes = 0 FOR COMMIT",
        ],
        Sqlite => &[
            "END",
            "END TRANSACTION",
            "COMMIT TRANSACTION",
            "BEGIN IMMEDIATE",
            "END; BEGIN",
            "SAVEPOINT mark",
        ],
    }
}

/// Statements that have the words of transaction control, and none of its effect.
fn lookalikes(engine: Engine) -> &'static [&'static str] {
    match engine {
        Postgres => &[
            "SELECT CASE WHEN true THEN 1 END",
            "SELECT begin atomic FROM (SELECT 1 AS begin) commit",
            "CREATE OR REPLACE VIEW sight AS SELECT begin atomic FROM (SELECT 1 AS begin) commit",
            "CREATE OR REPLACE FUNCTION one() RETURNS int BEGIN ATOMIC SELECT 1; SELECT CASE WHEN true THEN 1 END; END",
            "CREATE OR REPLACE PROCEDURE nothing() BEGIN ATOMIC END",
            "DO $$ BEGIN PERFORM 1; END $$",
            "DROP TABLE IF EXISTS commit",
        ],
        MariaDb => &[
            "SELECT CASE WHEN true THEN 1 END",
            "SET @autocommit = 0",
            "SET @a = @@autocommit = 1",
            "BEGIN NOT ATOMIC DO 1; END",
            "IF 0 THEN DO 1; END IF",
            "CALL idles()",
            "CREATE TEMPORARY TABLE IF NOT EXISTS draft (commit INT)",
            "DROP TEMPORARY TABLE IF EXISTS draft",
            "ANALYZE SELECT 1",
            "CHECKSUM TABLE spare",
        ],
        Sqlite => &[
            "SELECT CASE WHEN true THEN 1 END",
            "CREATE TRIGGER IF NOT EXISTS tidy AFTER INSERT ON spare BEGIN SELECT 1; SELECT CASE WHEN 1 THEN 1 END; END",
            "DROP TABLE IF EXISTS rollback",
            "EXPLAIN COMMIT",
        ],
    }
}

enum Piece {
    Query,
    Write,
    Lookalike,
    ChangeOfQuoting,
    Control,
}

impl Piece {
    fn random(rng: &mut Rng) -> Piece {
        match rng.u8(..20) {
            0..7 => Piece::Query,
            7..11 => Piece::Write,
            11..15 => Piece::Lookalike,
            15 => Piece::ChangeOfQuoting,
            _ => Piece::Control,
        }
    }
}

pub struct Script {
    pub text: String,
    /// The session's, which the text may not have been written for.
    pub quoting: Quoting,
    /// Whether transaction control was put in on purpose.
    pub has_control: bool,
}

impl Script {
    /// Its writes take items from `ids`.
    pub fn random(rng: &mut Rng, engine: Engine, mut ids: impl Iterator<Item = i64>) -> Script {
        let quoting = Quoting::random(rng, engine);
        // Text that was written for another mode turns quoted words into statements.
        let mut style = if rng.u8(..8) == 0 {
            Quoting::random(rng, engine)
        } else {
            quoting
        };
        let (mut text, mut has_control) = (style.gap(rng), false);
        // Control that follows quoted text is where a reader's mistake costs most.
        let pieces = match rng.u8(..3) {
            0 => vec![Piece::Query, Piece::Control],
            _ => (0..rng.usize(1..=4)).map(|_| Piece::random(rng)).collect(),
        };
        for (position, piece) in pieces.into_iter().enumerate() {
            if position > 0 {
                text += pick(rng, &[";", ";", ";", " ;"]);
                text += &style.gap(rng);
            }
            text += &match piece {
                Piece::Query => query(rng, style),
                Piece::Write => spell(
                    rng,
                    style,
                    &format!("INSERT INTO item VALUES ({})", ids.next().unwrap()),
                ),
                Piece::Lookalike => {
                    let words = pick(rng, lookalikes(engine));
                    spell(rng, style, words)
                }
                Piece::ChangeOfQuoting => {
                    style = Quoting::random(rng, engine);
                    style.statement()
                }
                Piece::Control => {
                    has_control = true;
                    let choices = pick(rng, &[COMMON_CONTROL, control(engine)]);
                    let words = pick(rng, choices);
                    spell(rng, style, words)
                }
            };
        }
        // The last ones close a quote that a misled reader believes open.
        text += pick(
            rng,
            &[
                "",
                "",
                ";",
                "; -- '",
                " -- \"",
                " /* ' */",
                "; SELECT absent",
            ],
        );
        if rng.u8(..12) == 0 {
            let boundaries: Vec<_> = text.char_indices().map(|(at, _)| at).collect();
            text.insert(
                pick(rng, &boundaries),
                pick(rng, &['\'', '"', '\\', ';', '\n']),
            );
        }
        Script {
            text,
            quoting,
            has_control,
        }
    }
}

fn query(rng: &mut Rng, style: Quoting) -> String {
    let column = |rng: &mut Rng| match rng.bool() {
        true => format!("{} AS {}", style.literal(rng), style.name(rng)),
        false => style.literal(rng),
    };
    let columns: Vec<_> = (0..rng.usize(1..=2)).map(|_| column(rng)).collect();
    format!("SELECT {}{}", style.gap(rng), columns.join(","))
}

/// Varies the case of a statement's first word and what lies between its words.
fn spell(rng: &mut Rng, style: Quoting, statement: &str) -> String {
    if style.engine == MariaDb && !statement.contains(';') && rng.u8(..6) == 0 {
        let opening = pick(rng, &["/*!", "/*!50000 ", "/*M!100000 ", "/*!*/ /*! "]);
        return format!("{opening}{statement} */");
    }
    let (first, rest) = statement.split_once(' ').unwrap_or((statement, ""));
    let mut text = if rng.bool() {
        first.to_lowercase()
    } else {
        first.to_owned()
    };
    let is_quoted = statement.contains(['\'', '$']);
    for word in rest.split_terminator(' ') {
        text += &if is_quoted {
            " ".to_owned()
        } else {
            style.gap(rng)
        };
        text += word;
    }
    text
}
