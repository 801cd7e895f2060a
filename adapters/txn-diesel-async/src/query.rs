//! A query that owns its text and its values, so that it can finish in the background.

use std::sync::Arc;

use diesel::QueryResult;
use diesel::backend::Backend;
use diesel::query_builder::{AstPass, Query, QueryBuilder, QueryFragment, QueryId};
use diesel::sql_types::Untyped;

use crate::pool::Printable;

/// `B` holds the bound values, and adds no text.
pub struct OwnedQuery<B> {
    pub sql: Arc<str>,
    pub may_be_cached: bool,
    binds: B,
}

impl<B> OwnedQuery<B> {
    pub fn new<DB: Printable>(
        query: &dyn QueryFragment<DB>,
        binds: B,
    ) -> QueryResult<OwnedQuery<B>> {
        let (backend, mut text) = (DB::default(), DB::QueryBuilder::default());
        query.to_sql(&mut text, &backend)?;
        Ok(OwnedQuery {
            sql: text.finish().into(),
            may_be_cached: query.is_safe_to_cache_prepared(&backend)?,
            binds,
        })
    }
}

impl<DB: Backend, B: QueryFragment<DB>> QueryFragment<DB> for OwnedQuery<B> {
    fn walk_ast<'b>(&'b self, mut pass: AstPass<'_, 'b, DB>) -> QueryResult<()> {
        if !self.may_be_cached {
            pass.unsafe_to_cache_prepared();
        }
        pass.push_sql(&self.sql);
        self.binds.walk_ast(pass)
    }
}

/// The connection's cache knows it by its text.
impl<B> QueryId for OwnedQuery<B> {
    type QueryId = ();

    const HAS_STATIC_QUERY_ID: bool = false;
}

impl<B> Query for OwnedQuery<B> {
    type SqlType = Untyped;
}
