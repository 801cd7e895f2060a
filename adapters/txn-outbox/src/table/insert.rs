//! Storing a message.

use std::time::Duration;

use txn_core::Error;
use txn_sql::library::Argument::{Number, Text};
use txn_sql::library::field;
use txn_sql::{AnyDatabase, Dialect};

use super::{KEYED, Table, VERSION, envelope, milliseconds};
use crate::id::MessageId;

/// The clock is read in whole milliseconds, once as a message is scheduled and once as it is found due.
const ROUNDING: i64 = 2;

pub(crate) struct Draft {
    pub name: &'static str,
    pub key: Option<String>,
    pub body: String,
    pub delay: Option<Duration>,
}

impl Table {
    /// Inserts through the application's own handle. The id has its row only if the message is scheduled.
    pub async fn insert(
        &self,
        on: &AnyDatabase,
        draft: &Draft,
        headers: &str,
    ) -> Result<MessageId, Error> {
        let lane = match &draft.key {
            Some(key) => format!("{KEYED}{key}"),
            None => format!("name:{}", draft.name),
        };
        let mut id = MessageId::new();
        let body = self.sql.storable(envelope::seal(id, headers, &draft.body));
        let (sign, signed) = self.sign(Some(&*lane).filter(|_| draft.key.is_some()));
        let mut arguments = vec![self.outbox(), Text(draft.name), Text(&lane), Text(&body)];
        arguments.extend(signed);
        let insert = format!(
            "INSERT INTO txn_outbox (version, outbox, name, lane, body, relay, sent, due) \
             VALUES ({VERSION}, ?, ?, ?, ?, {sign}"
        );
        let Some(delay) = draft.delay else {
            let insert = self
                .sql
                .query(&format!("{insert}, txn_now, 0)"), &arguments);
            return on
                .write(insert)
                .await
                .map(|()| id)
                .map_err(|it| self.sql.advise(it));
        };
        // It counts as sent when it is due.
        arguments.extend([Number(milliseconds(delay) + ROUNDING); 2]);
        let insert = format!("{insert}, txn_now + ?, txn_now + ?)");
        let query = |template: &str, arguments| self.sql.query(template, arguments);
        let queries = match on.dialect() {
            Dialect::Postgres => vec![query(&format!("{insert} RETURNING id"), &arguments)],
            Dialect::MySql => vec![
                query(&insert, &arguments),
                query("SELECT LAST_INSERT_ID()", &[]),
            ],
            _ => vec![
                query(&insert, &arguments),
                query("SELECT last_insert_rowid()", &[]),
            ],
        };
        let mut sql = self.sql.clone();
        sql.database = on.clone();
        id.row = field(&sql.ask_as_owner(queries).await?.concat(), 0)?;
        Ok(id)
    }
}
