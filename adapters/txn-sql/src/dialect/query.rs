//! A statement with bound values, for libraries that have tables of their own.

use std::fmt::Write;
use std::ops::Range;

use super::kind::Dialect;

/// One statement and its values, in the dialect's own placeholders.
#[derive(Clone)]
#[non_exhaustive]
pub struct Query {
    /// It holds nothing of the application's but the name of a schema.
    pub sql: String,
    /// One for each placeholder, in order.
    pub values: Vec<Value>,
    /// If not, its answer is one row with the number of rows that it changed.
    pub gives_rows: bool,
    /// Where each placeholder stands.
    marks: Vec<Range<usize>>,
}

/// What a driver binds.
#[allow(missing_docs)]
#[derive(Clone)]
pub enum Value {
    Integer(i64),
    Text(String),
    Bytes(Vec<u8>),
}

/// What stands for a `?` in a template.
#[derive(Clone, Copy)]
pub enum Argument<'a> {
    /// A 64-bit integer.
    Number(i64),
    /// Text that arrives unchanged, whatever the session's encoding.
    Text(&'a str),
    /// The rest of a condition that something is one of these, which must not be empty.
    Among(&'a [i64]),
}

impl Query {
    pub(crate) fn new(gives_rows: bool) -> Query {
        Query {
            sql: String::with_capacity(256),
            values: Vec::new(),
            marks: Vec::new(),
            gives_rows,
        }
    }

    /// The text before each placeholder with its value, and then the rest, for a driver that writes the
    /// placeholders itself.
    pub fn pieces(&self) -> impl Iterator<Item = (&str, Option<&Value>)> {
        let starts = [0].into_iter().chain(self.marks.iter().map(|it| it.end));
        let ends = self.marks.iter().map(|it| it.start).chain([self.sql.len()]);
        let texts = starts
            .zip(ends)
            .map(|(start, end)| self.sql.get(start..end).unwrap_or_default());
        texts.zip(self.values.iter().map(Some).chain([None]))
    }

    /// Adds a placeholder to the text, and its value.
    pub(crate) fn bind(&mut self, dialect: Dialect, argument: Argument<'_>) {
        let (before, after, value) = match (dialect, argument) {
            (_, Argument::Number(it)) => ("", "::int8", Value::Integer(it)),
            (Dialect::Sqlite, Argument::Text(it)) => ("", "", Value::Text(it.into())),
            (_, Argument::Text(it)) => (
                "pg_catalog.convert_from(",
                ", 'UTF8')",
                Value::Bytes(it.into()),
            ),
            // The subquery has the text parsed once, and not for each row.
            (Dialect::Postgres, Argument::Among(all)) => {
                let all = Vec::from_iter(all.iter().map(i64::to_string)).join(",");
                (
                    "= ANY((SELECT ",
                    "::text::int8[])::int8[])",
                    Value::Text(format!("{{{all}}}")),
                )
            }
            (_, Argument::Among(all)) => {
                for (at, number) in padded(all).enumerate() {
                    self.sql.push_str(if at == 0 { "IN (" } else { ", " });
                    self.push(dialect, Value::Integer(*number));
                }
                return self.sql.push(')');
            }
        };
        let is_typed = dialect == Dialect::Postgres;
        self.sql.extend(is_typed.then_some(before));
        self.push(dialect, value);
        self.sql.extend(is_typed.then_some(after));
    }

    fn push(&mut self, dialect: Dialect, value: Value) {
        let start = self.sql.len();
        self.values.push(value);
        match dialect {
            Dialect::Postgres => _ = write!(self.sql, "${}", self.values.len()),
            _ => self.sql.push('?'),
        }
        self.marks.push(start..self.sql.len());
    }

    pub(crate) fn size(&self) -> usize {
        let size = |value: &Value| match value {
            Value::Integer(_) => 8,
            Value::Text(it) => it.len(),
            Value::Bytes(it) => it.len(),
        };
        self.values.iter().map(size).sum()
    }
}

/// Repeats items up to one of a few lengths, so that lists need few prepared statements.
pub fn padded<T>(items: &[T]) -> impl Iterator<Item = &T> + Clone {
    let size = [1, 8, 64, 256].into_iter().find(|it| *it >= items.len());
    items
        .iter()
        .cycle()
        .take(size.unwrap_or(items.len().next_multiple_of(1024)))
}

txn_core::__debug!(Query { sql });
