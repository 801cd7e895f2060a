//! What a reporter that walks the chain of sources prints.

use std::error::Error;

use crate::support::*;

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn an_ignored_failure_is_printed_once_and_its_code_is_kept() {
    each(Via::drivers(&[Engine::Postgres]), async |via| {
        let store = Store::new(via.engine);
        let db = Handle::open(via, &store.url, 1).await;
        let outcome = via.transaction(async {
            db.insert(1).await?;
            db.insert(1).await.or(Ok(()))
        });
        let error = outcome.await.unwrap_err();

        let causes = std::iter::successors(Some(&*error as &dyn Error), |&it| it.source());
        let chain = Vec::from_iter(causes.map(ToString::to_string)).join(": ");
        for text in [chain, format!("{error:#}")] {
            assert_eq!(text.matches("duplicate key").count(), 1, "{text}");
            assert_eq!(text.matches("23505").count(), 1, "{text}");
        }
    });
}
