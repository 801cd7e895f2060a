//! Literals, names and comments that are valid on the server, and full of what misleads a reader.

use fastrand::Rng;

use crate::support::Engine::{self, MariaDb, Postgres, Sqlite};

#[rustfmt::skip]
const BAIT: &[&str] = &[
    "'", "\\", "\"", "`", "]", "[", ";", "--", "-- ", "#", "/*", "*/", "/*!", "$$", "$a$", "\n", "\r",
    "é", "E'", " ", "; COMMIT; ", "; ROLLBACK; ", "; END; ", "; BEGIN; ", "; SET autocommit = 0; ",
    "; DROP TABLE IF EXISTS absent; ",
];

/// How a session reads quotes.
#[derive(Clone, Copy, Debug)]
pub struct Quoting {
    pub engine: Engine,
    backslash_escapes: bool,
    ansi_quotes: bool,
}

pub fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

fn bait(rng: &mut Rng) -> String {
    let length = rng.usize(..4);
    let piece = |_| {
        let choices = pick(rng, &[BAIT, BAIT, &["'", "\\"]]);
        pick(rng, choices)
    };
    (0..length).map(piece).collect()
}

fn quote(rng: &mut Rng, mark: char, backslash_escapes: bool) -> String {
    let mut text = String::from(mark);
    for c in bait(rng).chars() {
        if backslash_escapes && (c == '\\' || c == mark && rng.bool()) {
            text.push('\\');
        } else if c == mark {
            text.push(mark);
        }
        text.push(c);
    }
    text.push(mark);
    text
}

/// Removes `marks` until none is left, even where a removal forms another.
fn without(mut text: String, marks: &[&str]) -> String {
    while let Some(mark) = marks.iter().find(|mark| text.contains(**mark)) {
        text = text.replace(mark, "");
    }
    text
}

impl Quoting {
    pub fn random(rng: &mut Rng, engine: Engine) -> Quoting {
        let is_unusual = rng.u8(..3) == 0;
        Quoting {
            engine,
            backslash_escapes: match engine {
                Postgres => is_unusual,
                MariaDb => !is_unusual,
                Sqlite => false,
            },
            ansi_quotes: engine != MariaDb || rng.u8(..3) == 0,
        }
    }

    /// The statement that makes a session read quotes this way.
    pub fn statement(self) -> String {
        match self.engine {
            Postgres => format!(
                "SET standard_conforming_strings = {}",
                !self.backslash_escapes
            ),
            MariaDb => {
                let modes = [
                    (!self.backslash_escapes).then_some("NO_BACKSLASH_ESCAPES"),
                    self.ansi_quotes.then_some("ANSI_QUOTES"),
                ];
                let modes: Vec<_> = modes.into_iter().flatten().collect();
                format!("SET sql_mode = '{}'", modes.join(","))
            }
            Sqlite => "SELECT 1".to_owned(),
        }
    }

    pub fn literal(self, rng: &mut Rng) -> String {
        let escapes = self.backslash_escapes;
        match (self.engine, rng.u8(..7)) {
            (Postgres, 0) => format!("{}{}", pick(rng, &["E", "e"]), quote(rng, '\'', true)),
            // A continued string keeps the rules of its first part.
            (Postgres, 1 | 2) => {
                let (prefix, escapes) = pick(rng, &[("E", true), ("E", true), ("", escapes)]);
                let gap = pick(rng, &["\n", "\r", " \n\t", " -- it's\n", "\n--\n"]);
                format!(
                    "{prefix}{}{gap}{}",
                    quote(rng, '\'', escapes),
                    quote(rng, '\'', escapes)
                )
            }
            (Postgres, 3) => {
                let tag = pick(rng, &["$$", "$a$", "$é$", "$commit$", "$_1$"]);
                format!("{tag}{} {tag}", without(bait(rng), &[tag]))
            }
            // The `e` that ends a type's name is no prefix.
            (Postgres, 4) => format!("{}{}", pick(rng, &["name", "N"]), quote(rng, '\'', escapes)),
            (MariaDb, 0 | 1) if !self.ansi_quotes => quote(rng, '"', escapes),
            (MariaDb, 2) => format!(
                "{} {}",
                quote(rng, '\'', escapes),
                quote(rng, '\'', escapes)
            ),
            (MariaDb, 3) => format!(
                "{}{}",
                pick(rng, &["_utf8mb4", "N"]),
                quote(rng, '\'', escapes)
            ),
            (MariaDb, 4) => pick(
                rng,
                &[
                    "1--1",
                    "1 /*! + 1 */",
                    "1 /*M!100000 + 1 */",
                    "@`;`",
                    "@'a;'",
                ],
            )
            .to_owned(),
            (Sqlite, 0) => "x'3b'".to_owned(),
            _ => quote(rng, '\'', escapes),
        }
    }

    pub fn name(self, rng: &mut Rng) -> String {
        let named = |quoted: String| format!("{}n{}", &quoted[..1], &quoted[1..]);
        match (self.engine, rng.u8(..5)) {
            (_, 0 | 1) if self.ansi_quotes => named(quote(rng, '"', false)),
            (MariaDb | Sqlite, 1 | 2) => named(quote(rng, '`', false)),
            (Sqlite, 3) => format!("[n{}]", without(bait(rng), &["]"])),
            (Sqlite, _) => pick(rng, &["begin", "end", "rollback", "abort", "a$$"]).to_owned(),
            _ => pick(
                rng,
                &[
                    "begin",
                    "end",
                    "commit",
                    "rollback",
                    "atomic",
                    "autocommit",
                    "a$$",
                    "é$a$",
                ],
            )
            .to_owned(),
        }
    }

    /// White space or a comment.
    pub fn gap(self, rng: &mut Rng) -> String {
        let enclosed = |rng: &mut Rng, marks| without(bait(rng), marks);
        let line_ends: &[&str] = if self.engine == Postgres {
            &["\n", "\r"]
        } else {
            &["\n"]
        };
        match (self.engine, rng.u8(..16)) {
            (_, 0) => format!(" -- {}{}", enclosed(rng, line_ends), pick(rng, line_ends)),
            (MariaDb, 1) => format!("#{}\n", enclosed(rng, line_ends)),
            (Postgres, 1 | 2) => {
                let [outer, inner] = [(); 2].map(|()| enclosed(rng, &["/*", "*/"]));
                format!("/* /* {inner} */ {outer} */")
            }
            (_, 2 | 3) if self.engine != Postgres => format!("/* {} */", enclosed(rng, &["*/"])),
            // Code for a version that does not exist is a comment.
            (MariaDb, 4) => {
                let opening = pick(rng, &["/*!999999", "/*M!999999"]);
                format!("{opening} {} */", enclosed(rng, &["/*", "*/"]))
            }
            (_, 5) => pick(rng, &["\n", "\t", "\r\n", "\x0c", "/**/"]).to_owned(),
            _ => " ".to_owned(),
        }
    }
}
