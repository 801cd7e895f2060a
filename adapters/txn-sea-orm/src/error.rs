//! Between `DbErr`, sqlx's errors and transaction errors.

use std::sync::Arc;

use sea_orm::{
    AccessMode, ConnAcquireErr, DatabaseConnectionType, DbBackend, DbErr, RuntimeErr,
    TransactionError,
};
use txn_core::{Error, FromError, Site};
use txn_sql::Carrier;

/// Lets a transactional function return `DbErr` or `TransactionError`. It is inferred, and never
/// named.
#[derive(Debug)]
pub enum DriverError {}

impl FromError<DriverError> for DbErr {
    fn from_error(error: Error) -> DbErr {
        wrap(error)
    }
}

impl<E> FromError<DriverError> for TransactionError<E> {
    fn from_error(error: Error) -> TransactionError<E> {
        TransactionError::Connection(wrap(error))
    }
}

/// The one variant whose chain of sources can lead to an error of ours.
pub(crate) fn wrap(error: Error) -> DbErr {
    DbErr::TryIntoErr {
        from: "txn_core::Error",
        into: "DbErr",
        source: Arc::new(Carrier(error)),
    }
}

/// Converts the error of a raw sqlx call as that of a SeaORM statement is converted, so that
/// `DbErr::sql_err` and [`transaction_error`] work on it.
pub fn from_sqlx(error: sqlx::Error) -> DbErr {
    convert(error, DbErr::Exec)
}

pub(crate) fn from_query(error: sqlx::Error) -> DbErr {
    convert(error, DbErr::Query)
}

/// Carries a hook's error to the statement that ran it.
pub(crate) fn through_sqlx(error: DbErr) -> sqlx::Error {
    sqlx::Error::AnyDriverError(Box::new(error))
}

fn convert(error: sqlx::Error, variant: fn(RuntimeErr) -> DbErr) -> DbErr {
    let variant = match &error {
        sqlx::Error::AnyDriverError(it) if let Some(own) = it.downcast_ref::<DbErr>() => {
            return own.clone();
        }
        sqlx::Error::PoolTimedOut => return DbErr::ConnectionAcquire(ConnAcquireErr::Timeout),
        sqlx::Error::PoolClosed => {
            return DbErr::ConnectionAcquire(ConnAcquireErr::ConnectionClosed);
        }
        sqlx::Error::Configuration(_) | sqlx::Error::Tls(_) => DbErr::Conn,
        // Even a conflict stays the database's error, with its code.
        sqlx::Error::Database(_) => variant,
        other => match Error::find(other) {
            Some(ours) => return wrap(ours.clone()),
            None => variant,
        },
    };
    variant(RuntimeErr::SqlxError(Arc::new(error)))
}

/// The transaction error that `error` carries, if any. Unlike [`Error::find`], it also gives a
/// [`Conflict`](txn_core::ErrorKind::Conflict) for a statement whose transaction lost to another. Such an
/// error stays a `DbErr::Exec` or `DbErr::Query`.
///
/// ```
/// use sea_orm::ConnectionTrait;
/// use txn_core::ErrorKind;
/// use txn_sea_orm::{Db, transaction_error};
///
/// # #[tokio::main] async fn main() -> Result<(), sea_orm::DbErr> {
/// let db = Db::connect("sqlite::memory:").await?.strict();
/// let error = db.execute_unprepared("SELECT 1").await.unwrap_err();
/// assert_eq!(transaction_error(&error).map(|it| it.kind()), Some(ErrorKind::NoTransaction));
/// # Ok(()) }
/// ```
pub fn transaction_error(error: &DbErr) -> Option<&Error> {
    match error {
        DbErr::Exec(RuntimeErr::SqlxError(error))
        | DbErr::Query(RuntimeErr::SqlxError(error))
        | DbErr::Conn(RuntimeErr::SqlxError(error)) => txn_sqlx::transaction_error(error),
        other => Error::find(other),
    }
}

txn_core::__errors! {
    exclusive(): Unsupported =
        "a transaction cannot begin `Exclusive`; use `Immediate`, which is the same in WAL mode";
    other_access(access: AccessMode, root: Site): Unsupported =
        "a savepoint cannot be `{access}` when the transaction of {root} is not; name no access \
         mode, or begin in a `suppress` scope";
    other_kind(own: DbBackend, wanted: &str): Misuse =
        "this is a handle to {own:?}, where one to {wanted} is needed; use a handle of that kind, \
         which `get_database_backend` tells";
    no_pool(kind: &DatabaseConnectionType): Unsupported =
        "a `{kind:?}` connection cannot take part in transactions; connect to a real database, with \
         txn-sea-orm's feature `postgres`, `mysql` or `sqlite` for it";
    breached(): InDoubt =
        "the transaction was ended on its raw connection, so part of it may have been committed; \
         check the data";
}
