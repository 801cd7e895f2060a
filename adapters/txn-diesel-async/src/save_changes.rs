//! `save_changes` on the guard.

use diesel::associations::Identifiable;
use diesel::query_builder::{AsQuery, IntoUpdateTarget, UpdateStatement};
use diesel::{AsChangeset, QueryResult, Table};
use diesel_async::methods::LoadQuery;
use diesel_async::{RunQueryDsl, UpdateAndFetchResults};
use futures_util::future::BoxFuture;

use crate::ConnectionGuard;

#[cfg(feature = "postgres")]
impl<'q, Changes, Output, T, W> UpdateAndFetchResults<Changes, Output>
    for ConnectionGuard<diesel_async::AsyncPgConnection>
where
    Changes: Identifiable<Table = T> + IntoUpdateTarget<WhereClause = W> + Copy + Send,
    Changes: AsChangeset<Target = T, Changeset: Send + 'q>,
    T: Table<FromClause: Send> + Send + 'q,
    W: Send + 'q,
    UpdateStatement<T, W, Changes::Changeset>: AsQuery + LoadQuery<'q, Self, Output>,
    Output: Send + 'static,
{
    fn update_and_fetch<'conn, 'changes>(
        &'conn mut self,
        changes: Changes,
    ) -> BoxFuture<'changes, QueryResult<Output>>
    where
        Changes: 'changes,
        'conn: 'changes,
    {
        Box::pin(async move { diesel::update(changes).set(changes).get_result(self).await })
    }
}

/// MySQL has no `RETURNING`, so the row is read again.
#[cfg(any(feature = "mysql", feature = "mariadb"))]
macro_rules! update_then_find {
    ($connection:ty) => {
        impl<'q, Changes, Output, T, W> UpdateAndFetchResults<Changes, Output>
            for ConnectionGuard<$connection>
        where
            Changes: Identifiable<Table = T> + IntoUpdateTarget<WhereClause = W> + Copy + Send,
            Changes: AsChangeset<Target = T, Changeset: Send + 'q>,
            T: Table<FromClause: Send>
                + diesel::query_dsl::methods::FindDsl<Changes::Id>
                + Send
                + 'q,
            W: Send + 'q,
            UpdateStatement<T, W, Changes::Changeset>:
                AsQuery + diesel_async::methods::ExecuteDsl<Self>,
            diesel::dsl::Find<T, Changes::Id>:
                LoadQuery<'q, Self, Output> + RunQueryDsl<Self> + Send + 'q,
            Output: Send + 'static,
        {
            fn update_and_fetch<'conn, 'changes>(
                &'conn mut self,
                changes: Changes,
            ) -> BoxFuture<'changes, QueryResult<Output>>
            where
                Changes: 'changes,
                'conn: 'changes,
            {
                Box::pin(async move {
                    diesel::update(changes).set(changes).execute(self).await?;
                    let row = Changes::table().find(changes.id());
                    row.get_result(self).await
                })
            }
        }
    };
}

#[cfg(feature = "mysql")]
update_then_find!(diesel_async::AsyncMysqlConnection);
#[cfg(feature = "mariadb")]
update_then_find!(diesel_async::AsyncMariadbConnection);
