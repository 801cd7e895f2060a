//! What is remembered of each piece of SQL, for a pool and for each of its connections.

use std::collections::HashMap;
use std::sync::Arc;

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
pub(crate) struct Cache<V> {
    entries: HashMap<Arc<str>, (V, u64)>,
    clock: u64,
}

impl<V> Cache<V> {
    pub fn get(&mut self, sql: &str) -> Option<&V> {
        let (value, last_use) = self.entries.get_mut(sql)?;
        self.clock += 1;
        *last_use = self.clock;
        Some(value)
    }

    pub fn insert(&mut self, sql: Arc<str>, value: V, limit: usize) {
        self.clock += 1;
        self.entries.insert(sql, (value, self.clock));
        let excess = self.entries.len().saturating_sub(limit);
        if excess > 0 {
            let mut uses = Vec::from_iter(self.entries.values().map(|it| it.1));
            let newest_to_go = *uses.select_nth_unstable(excess - 1).1;
            self.entries.retain(|_, it| it.1 > newest_to_go);
        }
    }

    pub fn remove(&mut self, sql: &str) {
        self.entries.remove(sql);
    }

    pub fn clear(&mut self) {
        self.entries.clear();
    }
}

impl<V> Default for Cache<V> {
    fn default() -> Cache<V> {
        Cache {
            entries: HashMap::new(),
            clock: 0,
        }
    }
}
