//! Finding the outboxes that have messages.

use std::fmt;

use futures_util::future::join_all;
use txn_core::Error;
use txn_outbox::Outbox;

use crate::database::{Database, reachable};

pub struct Found {
    pub database: String,
    pub schema: Option<String>,
    pub name: String,
    pub outbox: Outbox,
}

/// Gives them, and what could not be read.
pub async fn find(all: &[Database]) -> (Vec<Found>, Vec<String>) {
    let (found, problems): (Vec<_>, Vec<_>) = join_all(reachable(all).map(find_in))
        .await
        .into_iter()
        .unzip();
    (found.into_iter().flatten().collect(), problems.concat())
}

async fn find_in(database: &Database) -> (Vec<Found>, Vec<String>) {
    let (mut found, mut problems) = (Vec::new(), Vec::new());
    let mut complain = |cause: Error| {
        problems.push(format!(
            "the outboxes of `{}` cannot be read: {cause}",
            database.name
        ))
    };
    for schema in database
        .schemas_with("txn_outbox")
        .await
        .map_err(&mut complain)
        .unwrap_or_default()
    {
        let open = |name: &str| {
            schema
                .iter()
                .fold(Outbox::new(name, &database.handle), Outbox::in_schema)
        };
        for name in open("any")
            .neighbours()
            .await
            .map_err(&mut complain)
            .unwrap_or_default()
        {
            found.push(Found {
                database: database.name.clone(),
                schema: schema.clone(),
                outbox: open(&name),
                name,
            });
        }
    }
    (found, problems)
}

/// Such as `orders/shop`, with the schema between if it is not the usual one.
impl fmt::Display for Found {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.schema.as_ref().filter(|it| *it != "public") {
            Some(schema) => write!(f, "{}/{schema}/{}", self.database, self.name),
            None => write!(f, "{}/{}", self.database, self.name),
        }
    }
}
