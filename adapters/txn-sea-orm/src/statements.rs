//! SeaORM's traits for statements and row streams.

use std::future::ready;

use futures_util::future::BoxFuture;
use futures_util::stream::{self, StreamExt};
use sea_orm::{ConnectionTrait, DbBackend, DbErr, ExecResult, QueryResult, Statement, StreamTrait};

use crate::link::{Answer, Rows};
use crate::{Db, DbTransaction};

/// Written out, since `async_trait` would put off noting the transaction until the first poll.
impl ConnectionTrait for Db {
    fn get_database_backend(&self) -> DbBackend {
        self.0.backend()
    }

    fn execute_raw<'a: 'f, 'f>(&'a self, statement: Statement) -> Answer<'f, ExecResult> {
        self.0.execute(statement)
    }

    fn execute_unprepared<'a: 'f, 'b: 'f, 'f>(&'a self, sql: &'b str) -> Answer<'f, ExecResult> {
        self.0.execute_unprepared(sql)
    }

    fn query_one_raw<'a: 'f, 'f>(
        &'a self,
        statement: Statement,
    ) -> Answer<'f, Option<QueryResult>> {
        self.0.query_one(statement)
    }

    fn query_all_raw<'a: 'f, 'f>(&'a self, statement: Statement) -> Answer<'f, Vec<QueryResult>> {
        self.0.query_all(statement)
    }
}

impl StreamTrait for Db {
    type Stream<'a> = Rows<'a>;

    fn get_database_backend(&self) -> DbBackend {
        self.0.backend()
    }

    fn stream_raw<'a>(&'a self, statement: Statement) -> BoxFuture<'a, Result<Rows<'a>, DbErr>> {
        Box::pin(ready(Ok(self.0.stream(statement))))
    }
}

#[async_trait::async_trait]
impl ConnectionTrait for DbTransaction {
    fn get_database_backend(&self) -> DbBackend {
        self.db.0.backend()
    }

    async fn execute_raw(&self, statement: Statement) -> Result<ExecResult, DbErr> {
        self.statement(self.db.0.execute(statement)).await
    }

    async fn execute_unprepared(&self, sql: &str) -> Result<ExecResult, DbErr> {
        self.statement(self.db.0.execute_unprepared(sql)).await
    }

    async fn query_one_raw(&self, statement: Statement) -> Result<Option<QueryResult>, DbErr> {
        self.statement(self.db.0.query_one(statement)).await
    }

    async fn query_all_raw(&self, statement: Statement) -> Result<Vec<QueryResult>, DbErr> {
        self.statement(self.db.0.query_all(statement)).await
    }
}

impl StreamTrait for DbTransaction {
    type Stream<'a> = Rows<'a>;

    fn get_database_backend(&self) -> DbBackend {
        self.db.0.backend()
    }

    fn stream_raw<'a>(&'a self, statement: Statement) -> BoxFuture<'a, Result<Rows<'a>, DbErr>> {
        let mut source = Some(self.db.0.stream(statement));
        let rows = stream::poll_fn(move |cx| {
            let Some(rows) = &mut source else {
                return None.into();
            };
            self.step(|| rows.poll_next_unpin(cx))
                .unwrap_or_else(|ended| {
                    source = None;
                    Some(Err(ended)).into()
                })
        });
        Box::pin(ready(Ok(rows.boxed())))
    }
}
