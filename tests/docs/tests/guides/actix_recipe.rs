//! The middleware of `docs/recipes.md`.

include!(concat!(env!("OUT_DIR"), "/recipes_4.rs"));

use actix_web::test::{TestRequest, init_service, try_call_service, try_read_body};
use actix_web::{App, error::ErrorConflict};
use sqlx::{Executor, SqlitePool};

async fn write(db: web::Data<Db>, case: web::Path<String>) -> Result<HttpResponse> {
    let case = case.into_inner();
    let parent = (case == "bad-commit").then_some(99);
    let insert = sqlx::query("INSERT INTO note (text, parent) VALUES ($1, $2)");
    insert
        .bind(&case)
        .bind(parent)
        .execute(db.get_ref())
        .await
        .unwrap();
    match &*case {
        "refused" => Err(ErrorConflict("refused")),
        "ignored-callee" => {
            add_note(db, case).await.unwrap_err(); // a duplicate
            Ok(HttpResponse::Ok().finish())
        }
        "streamed" => {
            let late = async move { db.execute("DELETE FROM note").await.map(|_| "late".into()) };
            Ok(HttpResponse::Ok().streaming(futures::stream::once(late)))
        }
        _ => Ok(HttpResponse::Ok().finish()),
    }
}

#[tokio::test]
async fn only_a_success_commits() -> anyhow::Result<()> {
    let directory = tempfile::tempdir()?;
    let url = format!("sqlite:{}/notes.db?mode=rwc", directory.path().display());
    let second = SqlitePool::connect(&url).await?;
    let table = "CREATE TABLE note (id INTEGER PRIMARY KEY, text TEXT UNIQUE,
                                    parent REFERENCES note DEFERRABLE INITIALLY DEFERRED)";
    second.execute(table).await?;
    let app = App::new()
        .app_data(web::Data::new(Db::connect(&url).await?.strict()))
        .wrap(from_fn(transaction))
        .route("/{case}", web::post().to(write));
    let app = init_service(app).await;
    let call = |path| try_call_service(&app, TestRequest::post().uri(path).to_request());
    let status = async |path| match call(path).await {
        Ok(response) => response.status(),
        Err(error) => error.error_response().status(),
    };

    assert_eq!(status("/fine").await, 200);
    assert_eq!(status("/refused").await, 409);
    assert_eq!(status("/ignored-callee").await, 500);
    assert_eq!(status("/bad-commit").await, 500);

    let error = try_read_body(call("/streamed").await.unwrap())
        .await
        .unwrap_err();
    let kind = txn_core::Error::find(&*error).map(|it| it.kind());
    assert_eq!(kind, Some(txn_core::ErrorKind::NoTransaction));

    let notes = sqlx::query_scalar::<_, String>("SELECT text FROM note ORDER BY id");
    assert_eq!(notes.fetch_all(&second).await?, ["fine", "streamed"]);
    Ok(())
}
