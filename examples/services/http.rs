//! What both services do with a request.

use anyhow::Result;
use axum::Json;
use axum::http::{HeaderMap, StatusCode};
use txn_core::{Error, ErrorKind};

pub const KEY: &str = "Idempotency-Key";

pub type Answer<T> = Result<Json<T>, (StatusCode, &'static str)>;

pub fn key_of(headers: &HeaderMap) -> Result<&str, (StatusCode, &'static str)> {
    let key = headers.get(KEY).and_then(|it| it.to_str().ok());
    (key.filter(|it| (1..=255).contains(&it.len()))).ok_or((
        StatusCode::BAD_REQUEST,
        "send an Idempotency-Key of 1 to 255 characters",
    ))
}

/// Any other failure may be repeated with the same key, even one that is in doubt.
pub fn answer<T>(result: Result<T>) -> Answer<T> {
    result
        .map(Json)
        .map_err(|error| match Error::find(&*error).map(Error::kind) {
            Some(ErrorKind::KeyReused) => (
                StatusCode::UNPROCESSABLE_ENTITY,
                "that key belongs to another request",
            ),
            _ => {
                eprintln!("{error:#}");
                (
                    StatusCode::SERVICE_UNAVAILABLE,
                    "try again with the same key",
                )
            }
        })
}
