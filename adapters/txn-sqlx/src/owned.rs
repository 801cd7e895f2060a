//! A query with no borrows.

use sqlx::error::BoxDynError;
use sqlx::{Execute, SqlStr};

use crate::Backend;

pub(crate) struct Owned<DB: Backend> {
    pub sql: SqlStr,
    pub arguments: Result<Option<DB::Arguments>, BoxDynError>,
    pub persistent: bool,
}

impl<DB: Backend> Owned<DB> {
    pub fn new<'q>(mut query: impl Execute<'q, DB>) -> Owned<DB> {
        Owned {
            arguments: query.take_arguments(),
            persistent: query.persistent(),
            sql: query.sql(),
        }
    }
}

impl<DB: Backend> Execute<'_, DB> for Owned<DB> {
    fn sql(self) -> SqlStr {
        self.sql
    }

    fn statement(&self) -> Option<&DB::Statement> {
        None
    }

    fn take_arguments(&mut self) -> Result<Option<DB::Arguments>, BoxDynError> {
        std::mem::replace(&mut self.arguments, Ok(None))
    }

    fn persistent(&self) -> bool {
        self.persistent
    }
}
