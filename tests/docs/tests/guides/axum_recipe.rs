//! The middleware of `docs/recipes.md`.

include!(concat!(env!("OUT_DIR"), "/recipes_2.rs"));

use axum::{body::Body, extract::Path, routing::post};
use sqlx::{Executor, SqlitePool};
use tower::ServiceExt;

async fn write(State(db): State<Db>, Path(case): Path<String>) -> (StatusCode, Body) {
    let parent = (case == "bad-commit").then_some(99);
    let insert = sqlx::query("INSERT INTO note (text, parent) VALUES ($1, $2)");
    insert.bind(&case).bind(parent).execute(&db).await.unwrap();
    match &*case {
        "refused" => (StatusCode::CONFLICT, Body::empty()),
        "failed-callee" | "ignored-callee" => {
            add_note(State(db), case.clone()).await.unwrap_err(); // a duplicate
            let is_ignored = case == "ignored-callee";
            (
                if is_ignored {
                    StatusCode::OK
                } else {
                    StatusCode::CONFLICT
                },
                Body::empty(),
            )
        }
        "streamed" => {
            let late = async move { db.execute("DELETE FROM note").await.map(|_| "late") };
            (
                StatusCode::OK,
                Body::from_stream(futures::stream::once(late)),
            )
        }
        _ => (StatusCode::OK, Body::empty()),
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
    let app = app(
        Router::new().route("/{case}", post(write)),
        Db::connect(&url).await?,
    );
    let call = |path| {
        app.clone()
            .oneshot(Request::post(path).body(Body::empty()).unwrap())
    };

    assert_eq!(call("/fine").await?.status(), 200);
    assert_eq!(call("/refused").await?.status(), 409);
    assert_eq!(call("/failed-callee").await?.status(), 409);
    assert_eq!(call("/ignored-callee").await?.status(), 500);
    assert_eq!(call("/bad-commit").await?.status(), 500);

    let body = call("/streamed").await?.into_body();
    let error = axum::body::to_bytes(body, 100).await.unwrap_err();
    let kind = txn_core::Error::find(&error).map(|it| it.kind());
    assert_eq!(kind, Some(txn_core::ErrorKind::NoTransaction));

    let notes = sqlx::query_scalar::<_, String>("SELECT text FROM note ORDER BY id");
    assert_eq!(notes.fetch_all(&second).await?, ["fine", "streamed"]);
    Ok(())
}
