//! The column `body`. In version 1 it is the message's JSON, and in version 2 that comes last in an
//! object, after the start of the message's id and its headers.

use serde::Deserialize;
use serde_json::value::RawValue;

use crate::id::MessageId;
use crate::message::Headers;

const OPENING: &str = r#"{"uuid":""#;
/// The SQL for as much of the column as the id needs.
pub(super) const START: &str = "SUBSTR(body, 1, 30)";

#[derive(Deserialize)]
struct Envelope<'a> {
    headers: Headers,
    #[serde(borrow)]
    body: &'a RawValue,
}

/// What [`START`] gives for that message, unless it is of version 1.
pub(super) fn start(id: MessageId) -> Option<String> {
    id.prefix().map(|it| format!("{OPENING}{it}"))
}

pub(super) fn seal(id: MessageId, headers: &str, body: &str) -> String {
    let start = start(id).unwrap_or_default();
    format!(r#"{start}","headers":{headers},"body":{body}}}"#)
}

/// `stored` may be only the column's start.
pub(super) fn id(row: i64, version: i64, stored: &str) -> MessageId {
    let prefix =
        (stored.strip_prefix(OPENING).filter(|_| version > 1)).and_then(|it| it.split('"').next());
    prefix
        .and_then(|it| MessageId::of(it, row))
        .unwrap_or(row.into())
}

/// Gives the headers and the message's JSON. One that was damaged by hand is passed on whole, so that
/// it fails to decode and can be seen.
pub(super) fn open(version: i64, stored: String) -> (Headers, String) {
    match (version > 1).then(|| serde_json::from_str::<Envelope<'_>>(&stored)) {
        Some(Ok(it)) => (it.headers, it.body.get().to_owned()),
        _ => (Headers::default(), stored),
    }
}
