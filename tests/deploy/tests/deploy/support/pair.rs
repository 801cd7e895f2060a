//! Two databases under one coordinator.

use std::time::Duration;

use txn_core::Coordinator;
use txn_core::two_phase::{Report, Standing};
use txn_test_servers::unique_name;

use super::{Handle, Outcome, Store, Via, within};

/// The first database holds the decision if it is written first, and the second prepares.
pub struct Pair {
    pub coordinator: Coordinator,
    pub name: String,
    pub dbs: [Handle; 2],
    pub stores: [Store; 2],
}

impl Pair {
    /// On the shared server, with one connection each.
    pub async fn new(via: Via) -> Pair {
        Pair::on(via, [Store::new(via.engine), Store::new(via.engine)], 1).await
    }

    pub async fn on(via: Via, stores: [Store; 2], size: u32) -> Pair {
        let open = |store: &'_ Store| {
            let (via, url) = (via.on(store.engine), store.url.clone());
            async move { Handle::open(via, &url, size).await }
        };
        let dbs = [open(&stores[0]).await, open(&stores[1]).await];
        Pair::with(stores, dbs).await
    }

    /// Recovery runs only when asked, so that it hides nothing that a commit left undone.
    pub async fn with(stores: [Store; 2], dbs: [Handle; 2]) -> Pair {
        let name = unique_name("shop");
        let builder = Coordinator::builder(&name).recovery_interval(None);
        let builder = builder
            .resource("first", &dbs[0])
            .resource("second", &dbs[1]);
        let coordinator = builder.start().await.unwrap();
        Pair {
            coordinator,
            name,
            dbs,
            stores,
        }
    }

    pub async fn insert(&self, id: i64) -> Outcome {
        self.dbs[0].insert(id).await?;
        self.dbs[1].insert(id).await
    }

    pub fn has(&self, id: i64) -> [bool; 2] {
        self.stores.each_ref().map(|store| store.has(id))
    }

    /// Recovers until nothing is left, and fails at once on a split that recovery finds.
    #[track_caller]
    pub fn settle(&self) {
        let mut report = Report::default();
        let is_clear = |it: &Report| it.unresolved.is_empty() && it.errors.is_empty();
        within(Duration::from_secs(15), || {
            report = self.coordinator.recover().wait().unwrap();
            is_clear(&report)
                || report
                    .unresolved
                    .iter()
                    .any(|it| it.standing == Standing::Damaged)
        });
        assert!(
            is_clear(&report),
            "{} left: {report:?}",
            report.unresolved.len()
        );
    }
}
