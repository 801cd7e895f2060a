//! What is remembered of each piece of SQL, for a pool and for each of its connections.

use std::sync::Arc;

use hashlink::LruCache;
use parking_lot::Mutex;
use tokio_postgres::types::Type;
use tokio_postgres::{Column, Statement};

/// The types of a statement's parameters. A connection's prepared statement is used only while the
/// pool still has the very shape that it was prepared under, so forgetting that renews them all.
#[derive(Debug)]
pub(crate) struct Shape {
    pub sql: Arc<str>,
    pub parameters: Vec<Type>,
    /// The type of a parameter or a column that is not built in, which the driver has to look up.
    pub custom_type: Option<Type>,
    pub has_columns: bool,
}

impl Shape {
    pub fn of(sql: &Arc<str>, statement: &Statement) -> Shape {
        let columns = statement.columns().iter().map(Column::type_);
        let mut types = statement.params().iter().chain(columns);
        Shape {
            sql: Arc::clone(sql),
            parameters: statement.params().to_vec(),
            custom_type: types.find(|it| Type::from_oid(it.oid()).is_none()).cloned(),
            has_columns: !statement.columns().is_empty(),
        }
    }

    /// Compares by id, because connections may remember different variants of one enum.
    pub fn takes(&self, parameters: &[Type]) -> bool {
        (self.parameters.iter().map(Type::oid)).eq(parameters.iter().map(Type::oid))
    }
}

/// Values by their SQL. The one that was used longest ago makes room for a new one.
pub(crate) type Cache<V> = Mutex<LruCache<Arc<str>, V>>;

pub(crate) fn empty<V>() -> Cache<V> {
    Mutex::new(LruCache::new_unbounded())
}
