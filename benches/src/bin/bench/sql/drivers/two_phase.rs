//! Atomic commits on two PostgreSQL databases: with a coordinator, and by hand.

use txn_core::Coordinator;
use txn_core::two_phase::Recoverable;

use super::work::unique_number;
use crate::sql::load::{Batch, Load, Side};
use crate::sql::store::Store;

/// The side that `make` builds on two handles, with a coordinator for them.
pub fn coordinated<D: Recoverable>(
    dbs: [D; 2],
    make: fn([D; 2]) -> Box<dyn Side>,
) -> Box<dyn Side> {
    let builder = Coordinator::builder(format!("bench-{}", unique_number()))
        .resource("orders", &dbs[0])
        .resource("billing", &dbs[1]);
    Box::new(Coordinated {
        coordinator: builder.start().wait().unwrap(),
        side: make(dbs),
    })
}

struct Coordinated {
    coordinator: Coordinator,
    side: Box<dyn Side>,
}

impl Side for Coordinated {
    fn run(&self, load: Load) -> Batch {
        self.side.run(load)
    }

    fn assert_settled(&self) {
        let report = self.coordinator.recover().wait().unwrap();
        let is_settled = report.unresolved.is_empty() && report.errors.is_empty();
        assert!(is_settled, "{report:?}");
    }
}

/// Gives the holder a table like txn's, for the protocol by hand.
pub fn create_decision_table(holder: &Store) {
    let ddl = txn_sql::Dialect::Postgres.decision_table_ddl();
    holder.query(&ddl.replace("txn_decision", "decision_by_hand"));
}

/// What commits two open transactions, in order, each with the index of its database. The first
/// database holds the decision.
pub fn protocol() -> [(usize, String); 4] {
    let id = format!("{:026}", unique_number());
    let decide = format!("INSERT INTO decision_by_hand VALUES ('{id}', 'bench', 1, 0, 'billing')");
    [
        (0, decide),
        (1, format!("PREPARE TRANSACTION 'by-hand.{id}'")),
        (0, "COMMIT".into()),
        (1, format!("COMMIT PREPARED 'by-hand.{id}'")),
    ]
}
