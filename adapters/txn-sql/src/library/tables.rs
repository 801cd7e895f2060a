//! Sending statements to a library's tables.
//!
//! A statement is a template. Each `?` takes an [`Argument`], `txn_now` is the database's clock in
//! milliseconds since 1970, and any other word that starts with `txn_` is a table, a function or an index.

use std::borrow::Cow;
use std::fmt::Write;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use txn_core::adapter::unobserved;
use txn_core::{Error, ErrorKind, Isolation, Mode, Scope};

use crate::database::AnyDatabase;
use crate::dialect::{
    AS_OWNER, Argument, BACK, Dialect, OWN_SETTINGS, Place, Query, Row, Standing,
};

type Rows = Result<Vec<Row>, Error>;

/// A library's stored format.
#[derive(Debug)]
pub struct Format {
    /// The type that has `ddl` and `create_tables`, for errors.
    pub owner: &'static str,
    /// The first is the one that is looked for.
    pub tables: &'static [&'static str],
    /// Functions that live beside them on PostgreSQL.
    pub functions: &'static [&'static str],
    /// The statements that make them on PostgreSQL, MySQL and SQLite.
    pub ddl: [&'static str; 3],
}

/// Tables that have been found. Clones are cheap.
#[derive(Clone, Debug)]
pub struct Tables {
    /// With no hooks, and not strict.
    pub database: AnyDatabase,
    /// How long each of the library's own transactions may take.
    pub time_limit: Duration,
    pub(super) format: &'static Format,
    pub(super) place: Arc<Place>,
}

impl Tables {
    /// The statement for `template`.
    pub fn query(&self, template: &str, arguments: &[Argument<'_>]) -> Query {
        let (dialect, mut arguments) = (self.database.dialect(), arguments.iter());
        let is_query = ["SELECT", "WITH"].iter().any(|it| template.starts_with(it));
        let mut query = Query::new(is_query || template.contains(" RETURNING "));
        for piece in template.split('?') {
            let mut rest = piece;
            while let Some(start) = rest.find("txn_") {
                let (before, word) = rest.split_at(start);
                let end = word.find(|it: char| it != '_' && !it.is_ascii_lowercase());
                let (word, after) = word.split_at(end.unwrap_or(word.len()));
                query.sql.push_str(before);
                query.sql.push_str(&match word {
                    "txn_now" => Cow::from(dialect.now()),
                    _ => {
                        let is_index = ![self.format.tables, self.format.functions]
                            .iter()
                            .any(|it| it.contains(&word));
                        self.place.qualify(dialect, word, !is_index).into()
                    }
                });
                rest = after;
            }
            query.sql.push_str(rest);
            arguments.next().inspect(|it| query.bind(dialect, **it));
        }
        query
    }

    /// `template`, which has no arguments, as text that sets its own role and commits by itself.
    pub fn script(&self, template: &str) -> String {
        let sql = self.query(template, &[]).sql;
        match self.own_role() {
            Some(role) => format!("SET LOCAL ROLE {};{sql}", Dialect::Postgres.quote(role)),
            None => sql,
        }
    }

    /// Runs a statement in one of the library's own transactions.
    pub async fn ask(&self, template: &str, arguments: &[Argument<'_>]) -> Rows {
        let rows = self
            .database
            .query(vec![self.query(template, arguments)])
            .await;
        Ok(rows
            .map_err(|it| self.advise(it))?
            .pop()
            .unwrap_or_default())
    }

    /// Runs statements in the application's transaction, with the pool's own role in place of any that
    /// the body has taken. Gives the rows of the last.
    pub async fn ask_as_owner(&self, mut queries: Vec<Query>) -> Rows {
        let is_postgres = self.database.dialect() == Dialect::Postgres;
        let last = queries.len() - usize::from(!is_postgres);
        if is_postgres {
            let goes_back = queries.last().is_some_and(|it| it.sql.ends_with(BACK));
            queries.extend((!goes_back).then(|| self.query(&format!("SELECT {BACK}"), &[])));
            let [login, role] = self.owner();
            queries.insert(0, self.query(AS_OWNER, &[login, login, role]));
        }
        let answers = self
            .database
            .query(queries)
            .await
            .map_err(|it| self.advise(it))?;
        Ok(answers.into_iter().nth(last).unwrap_or_default())
    }

    /// A last column for `RETURNING` that saves [`ask_as_owner`](Self::ask_as_owner) a round trip on
    /// PostgreSQL. If the statement gives no row, its transaction must not go on.
    pub const BACK_AS_BODY: &str = BACK;

    /// Runs `work` in a transaction of the library's own, at a level where it cannot conflict.
    pub async fn writing<T>(
        &self,
        work: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        self.own(
            Scope::new(Mode::RequiresNew).isolation(Isolation::ReadCommitted),
            work,
        )
        .await
    }

    /// The same for work that takes no lock.
    pub async fn reading<T>(
        &self,
        isolation: Isolation,
        work: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        self.own(
            Scope::new(Mode::RequiresNew)
                .isolation(isolation)
                .read_only(),
            work,
        )
        .await
    }

    async fn own<T>(
        &self,
        scope: Scope,
        work: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        let work = async {
            if let Some(role) = self.own_role() {
                self.ask(OWN_SETTINGS, &[Argument::Text(role)]).await?;
            }
            work.await
        };
        unobserved(scope.timeout(self.time_limit))
            .run_async(work)
            .await
    }

    /// The pool's own login and role on PostgreSQL.
    pub fn owner(&self) -> [Argument<'_>; 2] {
        [
            Argument::Text(&self.place.login),
            Argument::Text(&self.place.role),
        ]
    }

    /// In a sandbox, a local setting would last until the test ends.
    fn own_role(&self) -> Option<&str> {
        Some(&*self.place.role).filter(|it| !it.is_empty() && self.database.sandbox().is_none())
    }

    /// `text` as the database can hold it: if that lacks Unicode, in ASCII with JSON's escapes.
    pub fn storable(&self, text: String) -> String {
        if !self.place.lacks_unicode {
            return text;
        }
        let mut ascii = String::with_capacity(text.len());
        for unit in text.encode_utf16() {
            match u8::try_from(unit) {
                Ok(byte @ ..0x80) => ascii.push(byte.into()),
                _ => _ = write!(ascii, "\\u{unit:04x}"),
            }
        }
        ascii
    }

    /// Adds the remedy to an error that is about the tables themselves.
    pub fn advise(&self, error: Error) -> Error {
        let (text, Format { owner, tables, .. }) = (error.to_string(), self.format);
        let is_missing =
            self.place.standing == Standing::Missing || text.contains("Unknown database");
        let advice = match tables.iter().find(|it| is_missing || text.contains(**it)) {
            _ if error.kind() != ErrorKind::Resource => return error,
            _ if text.contains("BINLOG_FORMAT") => {
                "the server cannot log txn's own statements; set `binlog_format = ROW`, or `MIXED`"
                    .into()
            }
            Some(table) => format!(
                "the table `{table}` cannot be used; call `{owner}::create_tables` first, and check \
                 the login's grants on it"
            ),
            None => return error,
        };
        Error::with_cause(ErrorKind::Resource, &advice, error)
    }
}

/// Reads a column.
pub fn field<T: FromStr>(row: &[String], column: usize) -> Result<T, Error> {
    (row.get(column).and_then(|it| it.parse().ok())).ok_or_else(|| {
        let message =
            "a value in one of txn's tables is out of range; compare the table with its `ddl`";
        Error::new(ErrorKind::Resource, message)
    })
}
