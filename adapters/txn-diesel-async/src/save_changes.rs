//! `save_changes` on the guard.

use diesel::associations::Identifiable;
use diesel::query_builder::{AsQuery, IntoUpdateTarget, UpdateStatement};
use diesel::{AsChangeset, QueryResult, Table};
use diesel_async::methods::LoadQuery;
use diesel_async::{RunQueryDsl, UpdateAndFetchResults};
use futures_util::future::BoxFuture;

use crate::ConnectionGuard;

macro_rules! update_and_fetch {
    ($connection:ty, |$guard:ident, $changes:ident| $body:expr, $($bounds:tt)*) => {
        impl<'q, Changes, Output, T, W> UpdateAndFetchResults<Changes, Output>
            for ConnectionGuard<$connection>
        where
            Changes: Identifiable<Table = T> + IntoUpdateTarget<WhereClause = W> + Copy + Send,
            Changes: AsChangeset<Target = T, Changeset: Send + 'q>,
            T: Table<FromClause: Send> + Send + 'q,
            W: Send + 'q,
            Output: Send + 'static,
            $($bounds)*
        {
            fn update_and_fetch<'conn: 'changes, 'changes>(
                &'conn mut self,
                $changes: Changes,
            ) -> BoxFuture<'changes, QueryResult<Output>>
            where
                Changes: 'changes,
            {
                let $guard = self;
                Box::pin(async move { $body.get_result($guard).await })
            }
        }
    };
}

#[cfg(feature = "postgres")]
update_and_fetch!(
    diesel_async::AsyncPgConnection,
    |guard, changes| diesel::update(changes).set(changes),
    UpdateStatement<T, W, Changes::Changeset>: AsQuery + LoadQuery<'q, Self, Output>
);

/// MySQL has no `RETURNING`, so the row is read again.
#[cfg(any(feature = "mysql", feature = "mariadb"))]
macro_rules! update_then_find {
    ($connection:ty) => {
        update_and_fetch!(
            $connection,
            |guard, changes| {
                diesel::update(changes).set(changes).execute(guard).await?;
                Changes::table().find(changes.id())
            },
            T: diesel::query_dsl::methods::FindDsl<Changes::Id>,
            UpdateStatement<T, W, Changes::Changeset>: AsQuery + diesel_async::methods::ExecuteDsl<Self>,
            diesel::dsl::Find<T, Changes::Id>: LoadQuery<'q, Self, Output> + RunQueryDsl<Self> + Send + 'q
        );
    };
}

#[cfg(feature = "mysql")]
update_then_find!(diesel_async::AsyncMysqlConnection);
#[cfg(feature = "mariadb")]
update_then_find!(diesel_async::AsyncMariadbConnection);
