//! A short soak, with every usual kind of fault.

use std::collections::BTreeSet;

use txn_crash_tests::soak::{Fault, Soak};
use txn_crash_tests::{Driver, Outcome};

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn every_answer_matches_the_data_after_faults_of_every_kind() {
    let soak = Soak {
        program: env!("CARGO_BIN_EXE_soak"),
        faults: 100,
        kinds: Fault::USUAL,
        seed: 1,
    };

    let report = soak.run(|_| {});

    assert!(report.violations.is_empty(), "{report}");
    let delivered = BTreeSet::from_iter(report.faults.iter().map(|it| it.0));
    assert!(delivered.iter().eq(Fault::USUAL), "{report}");
    assert_eq!(report.faults.len(), 100);
    assert!(
        report.keyed.contains(&(Outcome::Acknowledged, true)),
        "{report}"
    );
    for &driver in Driver::ALL {
        let calls = || report.calls.iter().filter(|it| it.driver == driver);
        let ended = |outcome| calls().filter(move |it| it.outcome == Some(outcome));
        let widths = BTreeSet::from_iter(ended(Outcome::Acknowledged).map(|it| it.sites.len()));
        assert!(widths.contains(&1) && widths.contains(&2), "{report}");
        assert!(ended(Outcome::Refused).count() > 0, "{report}");
    }
}
