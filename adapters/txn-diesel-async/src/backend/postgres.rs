use std::sync::Arc;

use diesel::pg::{Pg, PgValue};
use diesel::query_builder::QueryFragment;
use diesel::result::DatabaseErrorKind::UnableToSendCommand;
use diesel::result::{DatabaseErrorInformation, Error};
use diesel::{QueryResult, deserialize};
use diesel_async::{AsyncConnectionCore, AsyncPgConnection, SimpleAsyncConnection};
use futures_util::{FutureExt, StreamExt};
use txn_sql::{Dialect, Row, SqlError, opaque};

use super::postgres_binds::Binds;
use super::sealed::{Particulars, Query, Streamed};
use super::{common_particulars, read_texts};
use crate::link::Link;
use crate::query::OwnedQuery;

type Handle = Arc<Link<AsyncPgConnection>>;

/// How tokio-postgres's messages start when it has sent nothing.
const NOT_SENT: [&str; 3] = [
    "error serializing parameter",
    "error encoding message",
    "expected ",
];
const NO_SUCH_STATEMENT: &str = "26000";
/// An idle transaction's timeout, and a standby's conflict with recovery.
const TELLING_FAREWELLS: [&str; 2] = ["25P03", "40001"];

common_particulars!(AsyncPgConnection);

impl Particulars for AsyncPgConnection {
    const DIALECT: Dialect = Dialect::Postgres;

    type Handle = Handle;
    type Binds = Binds;

    common_particulars!(through raw);

    fn own(query: &dyn QueryFragment<Pg>) -> QueryResult<OwnedQuery<Binds>> {
        OwnedQuery::new(query, Binds::of(query)?)
    }

    async fn run_script(handle: &mut Handle, sql: &str) -> QueryResult<()> {
        let result = handle.raw().batch_execute(sql).await;
        result.map_err(|error| explain_closure(handle, error))
    }

    /// The driver prepares in one round trip and executes in the next. Between the two, only a
    /// transaction keeps a pooler from changing the session.
    async fn ask(handle: &mut Handle, sql: &str) -> QueryResult<Vec<Row>> {
        if !handle.is_surely_in_no_transaction() {
            match read_texts::<Self>(handle, sql, text).await {
                // The session has changed, so no transaction is open.
                Err(error) if has_code(&error, NO_SUCH_STATEMENT) => {}
                answer => return answer,
            }
        }
        let mut open = CondemnedOnDrop(Some(Arc::clone(handle)));
        Self::run_script(handle, "BEGIN ISOLATION LEVEL READ COMMITTED").await?;
        let answer = read_texts::<Self>(handle, sql, text).await;
        // After an error this rolls back.
        match Self::run_script(handle, "COMMIT").await {
            Ok(()) => open.0 = None,
            Err(error) => return answer.and(Err(error)),
        }
        answer
    }

    fn describe(details: &dyn DatabaseErrorInformation) -> SqlError {
        let message = details.message();
        match details.sqlstate() {
            // A pooler's own errors, after which it hangs up.
            Some(state) if state.as_str().starts_with("08") => SqlError::connection(message),
            Some(state) => SqlError::database(state.as_str(), message),
            None if NOT_SENT.iter().any(|it| message.starts_with(it)) => SqlError::client(message),
            None => SqlError::connection(message),
        }
    }
}

/// Keeps a connection out of its pool if a transaction of [`ask`](Particulars::ask) is left open.
struct CondemnedOnDrop(Option<Handle>);

impl Drop for CondemnedOnDrop {
    fn drop(&mut self) {
        self.0.as_ref().inspect(|link| link.condemn());
    }
}

fn text(value: PgValue<'_>) -> deserialize::Result<String> {
    opaque::postgres_text(value.get_oid().get(), value.as_bytes())
}

fn has_code(error: &Error, code: &str) -> bool {
    matches!(error, Error::DatabaseError(_, it) if it.sqlstate().is_some_and(|it| it.as_str() == code))
}

/// What the server said as it closed an idle connection is left among the notifications. An idle
/// timeout there proves that a commit was never read.
fn explain_closure(handle: &mut Handle, error: Error) -> Error {
    let is_unsent = matches!(error, Error::DatabaseError(UnableToSendCommand, _));
    let Some(link) = Arc::get_mut(handle).filter(|_| is_unsent) else {
        return error;
    };
    let notifications = link.raw_mut().notifications_stream();
    let mut farewells = std::pin::pin!(notifications.filter_map(async |it| it.err()));
    let farewell = farewells.next().now_or_never().flatten();
    (farewell.filter(|it| TELLING_FAREWELLS.iter().any(|code| has_code(it, code)))).unwrap_or(error)
}
