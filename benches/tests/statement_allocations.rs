//! What txn itself allocates in a transaction, on a driver that does no I/O.

use txn_benches::no_io::{ALL, STATEMENTS};

const TRANSACTIONS: usize = 50;

fn allocations(name: &str) -> [usize; 2] {
    let works = ALL.iter().find(|it| it[0].name.starts_with(name)).unwrap();
    works.map(|work| {
        let mut count = 0;
        (work.run)(TRANSACTIONS, &mut |measured| {
            count = allocation_counter::measure(measured).count_total as usize;
        });
        // Rounding down leaves out the watchdog's timer, which is set now and then.
        count / TRANSACTIONS
    })
}

#[test]
fn a_transaction_allocates_no_more_than_the_manual_says() {
    let [few, many] = STATEMENTS;
    for (name, most, most_for_each_further) in [
        ("Async PostgreSQL", 12, 3),
        ("Async MariaDB", 12, 3),
        ("Blocking PostgreSQL", 3, 0),
        ("Blocking MariaDB", 3, 0),
    ] {
        let [short, long] = allocations(name);
        assert!(short <= most, "{name}: {short}");
        assert!(
            long - short <= most_for_each_further * (many - few),
            "{name}: {short}, {long}"
        );
    }
}
