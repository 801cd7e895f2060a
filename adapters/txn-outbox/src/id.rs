//! What a message is known by outside its database.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use txn_core::Error;
use txn_sql::library::misuse;
use uuid::{Builder, Uuid};

/// The last 14 digits of the UUID, which are the row's number.
const ROW: u128 = (1 << 56) - 1;
/// How many characters come before those.
const PREFIX: usize = 21;

/// The same at each attempt, and given to no other message in any database. It shows as a UUID, and
/// parses from one. A message of format version 1 shows the number of its row instead.
///
/// It has 66 random bits, which tell it from the message with the same row in another database, or in
/// this one before a restore.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct MessageId {
    pub(crate) row: i64,
    /// The UUID without the row, or 0.
    random: u128,
}

impl MessageId {
    /// One whose row is not known yet.
    pub(crate) fn new() -> MessageId {
        let uuid = Builder::from_custom_bytes(Uuid::new_v4().into_bytes()).into_uuid();
        MessageId {
            row: 0,
            random: uuid.as_u128() & !ROW,
        }
    }

    pub(crate) fn of(prefix: &str, row: i64) -> Option<MessageId> {
        let id: MessageId = format!("{prefix}00-000000000000").parse().ok()?;
        Some(MessageId { row, ..id })
    }

    /// The part that is stored.
    pub(crate) fn prefix(&self) -> Option<String> {
        (self.random != 0).then(|| self.to_string()[..PREFIX].to_owned())
    }
}

/// The id of a message of version 1. As the start of a listing, 0 comes before all.
impl From<i64> for MessageId {
    fn from(row: i64) -> MessageId {
        MessageId { row, random: 0 }
    }
}

impl fmt::Display for MessageId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.random {
            0 => self.row.fmt(f),
            random => Uuid::from_u128(random | self.row as u128 & ROW).fmt(f),
        }
    }
}

impl fmt::Debug for MessageId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for MessageId {
    type Err = Error;

    fn from_str(text: &str) -> Result<MessageId, Error> {
        let whole = Uuid::try_parse(text)
            .ok()
            .filter(|it| it.get_version_num() == 8);
        let of_uuid = whole.map(|it| MessageId {
            row: (it.as_u128() & ROW) as i64,
            random: it.as_u128() & !ROW,
        });
        let id = of_uuid.or_else(|| text.parse::<i64>().ok().map(MessageId::from));
        id.ok_or_else(|| misuse("that is not the id of a message; give the UUID or the number that the outbox showed"))
    }
}

impl TryFrom<String> for MessageId {
    type Error = Error;

    fn try_from(text: String) -> Result<MessageId, Error> {
        text.parse()
    }
}

impl From<MessageId> for String {
    fn from(id: MessageId) -> String {
        id.to_string()
    }
}
