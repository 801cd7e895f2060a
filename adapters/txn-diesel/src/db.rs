//! The handle.

use diesel::QueryResult;
use txn_sql::Database;

use crate::driver::Diesel;
use crate::source::Source;
use crate::{Builder, ConnectionGuard, DbConnection, Pool, registry};

/// A handle to one database. Clones are cheap, and share a pool of connections.
///
/// ```
/// use diesel::{prelude::*, sql_query};
///
/// let db = txn_diesel::Db::<SqliteConnection>::open(":memory:")?;
/// sql_query("CREATE TABLE note (text TEXT)").execute(&mut db.connection()?)?;
/// let insert = || sql_query("INSERT INTO note VALUES ('hi')").execute(&mut db.connection()?);
/// txn_core::Scope::default().run(insert)?;
/// # QueryResult::Ok(())
/// ```
pub struct Db<C: DbConnection>(Database<Diesel<C>>);

impl<C: DbConnection> Db<C> {
    /// Opens a pool with [`Builder`]'s defaults. Handles opened this way on one URL, or on one
    /// SQLite file, are one resource.
    ///
    /// SQLite gets write-ahead logging, `synchronous = FULL` and enforced foreign keys. `:memory:`
    /// gives a private temporary file, which is one database for all connections.
    pub fn open(url: &str) -> QueryResult<Db<C>> {
        let mut source = Source::open(Builder::default(), url, true)?;
        source.is_default = true;
        Ok(Db::on(source))
    }

    /// Starts from the default settings.
    pub fn builder() -> Builder<C> {
        Builder::default()
    }

    /// Wraps a pool, which other code may go on using. All handles on one pool are one resource.
    ///
    /// Cancelling and recovery need a connection outside the pool, so this takes the pool's `url`.
    /// It checks that with one connection of each kind: call it at start-up, and clone the handle.
    pub fn new(pool: Pool<C>, url: &str) -> QueryResult<Db<C>> {
        Db::builder().wrap(pool, url)
    }

    fn on(source: Source<C>) -> Db<C> {
        let source = registry::find_or_add(source);
        Db(Database::shared(format!("{source:p}"), Diesel(source)))
    }

    /// The connection of the current transaction, which begins on it at the first call. With no
    /// transaction, a connection that autocommits.
    ///
    /// Drop the guard before other code of the transaction takes the connection.
    pub fn connection(&self) -> QueryResult<ConnectionGuard<C>> {
        self.0.lend_blocking().map(ConnectionGuard::new)
    }

    /// The pool. What is sent to it directly is outside every transaction.
    pub fn pool(&self) -> &Pool<C> {
        &self.0.driver().0.pool
    }
}

txn_sql::handle!(blocking Db<C: DbConnection>, diesel::result::Error, C::DIALECT; with_replica without_xa);

impl<C: DbConnection> Builder<C> {
    /// Opens a pool, as a resource of its own. It connects once, so that a bad URL fails here.
    pub fn open(self, url: &str) -> QueryResult<Db<C>> {
        Source::open(self, url, true).map(Db::on)
    }

    /// [`Db::new`] with these settings. The pool keeps its own size and set-up, so
    /// `on_connect` is for the connections outside it, and should do what its customizer does.
    /// A pool that is wrapped already keeps the settings that it has.
    pub fn wrap(self, pool: Pool<C>, url: &str) -> QueryResult<Db<C>> {
        Source::wrap(self, pool, url).map(Db::on)
    }
}
