//! The HTTP side. Each handler is one transaction, and its `Err` rolls that back.

use std::fmt::Display;
use std::io;
use std::net::TcpListener;

use actix_web::dev::Server;
use actix_web::error::{
    ErrorBadRequest, ErrorConflict, ErrorInternalServerError, ErrorUnprocessableEntity,
};
use actix_web::{App, HttpRequest, HttpResponse, HttpServer, Result, web};
use txn_core::transactional;

use crate::idempotency::{self, Claim};
use crate::{Db, newsletter};

const MAX_EMAIL_BYTES: usize = 254;
const MAX_KEY_BYTES: usize = 64;
const MAX_BODY_BYTES: usize = 64 * 1024;

pub fn serve(listener: TcpListener, db: Db) -> io::Result<Server> {
    let db = web::Data::new(db);
    let app = move || {
        App::new()
            .app_data(db.clone())
            .app_data(web::PayloadConfig::new(MAX_BODY_BYTES))
            .route("/subscribers", web::post().to(subscribe))
            .route("/issues", web::post().to(publish))
    };
    Ok(HttpServer::new(app).workers(2).listen(listener)?.run())
}

/// At the default level, serializable. It has no outside effect, so a retry is harmless.
#[transactional(map_err = internal, retry = 3)]
async fn subscribe(db: web::Data<Db>, email: String) -> Result<HttpResponse> {
    if !email.contains('@') || email.len() > MAX_EMAIL_BYTES {
        return Err(ErrorBadRequest("the body must be an email address"));
    }
    newsletter::subscribe(&db, &email).await.map_err(internal)?;
    Ok(HttpResponse::NoContent().finish())
}

/// The key, the issue and its deliveries commit together. So after any failure, even `InDoubt`,
/// the client can send the same request again.
#[transactional(map_err = internal, isolation = read_committed, timeout = "10s")]
async fn publish(db: web::Data<Db>, request: HttpRequest, text: String) -> Result<HttpResponse> {
    let key = idempotency_key(&request)?;
    let claim = idempotency::claim(&db, key, &text).await;
    match claim.map_err(internal)? {
        Claim::First => {}
        Claim::Answered(answer) => return Ok(HttpResponse::Accepted().body(answer)),
        Claim::OtherRequest => {
            return Err(ErrorUnprocessableEntity(
                "that key was used for another issue",
            ));
        }
    }

    let issue = newsletter::add_issue(&db, &text).await.map_err(internal)?;
    let queued = newsletter::enqueue(&db, issue).await.map_err(internal)?;
    if queued == 0 {
        return Err(ErrorConflict("nobody has subscribed yet"));
    }

    let answer = format!("issue {issue}: {queued} queued");
    let saved = idempotency::save(&db, key, &answer).await;
    saved.map_err(internal)?;
    Ok(HttpResponse::Accepted().body(answer))
}

fn idempotency_key(request: &HttpRequest) -> Result<&str> {
    let header = request.headers().get("Idempotency-Key");
    let key = header.and_then(|value| value.to_str().ok());
    key.filter(|key| (1..=MAX_KEY_BYTES).contains(&key.len()))
        .ok_or_else(|| {
            ErrorBadRequest(format!(
                "send an Idempotency-Key of 1 to {MAX_KEY_BYTES} bytes"
            ))
        })
}

/// The cause names tables and source files, so it goes to the log and not to the client.
fn internal(error: impl Display) -> actix_web::Error {
    eprintln!("request failed: {error}");
    ErrorInternalServerError("internal error")
}
