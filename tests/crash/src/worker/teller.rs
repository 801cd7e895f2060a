//! The transfer, written as a user would write it.

use std::time::{Duration, Instant};

use txn_core::two_phase::CoordinatorBuilder;
use txn_core::{BoxError, Coordinator, Error, ErrorKind, Isolation, Scope, transactional};

use super::handle::{Handle, Write};
use super::steps;
use crate::{Driver, Outcome, Site};

/// Marks the statements that must end even if the network goes silent: async ones under a timeout.
pub(crate) const MAY_BE_GIVEN_UP: &str = "/* may be given up */";

type Statements<'a> = [(&'a Handle, Write)];

pub(super) struct Teller {
    bank: String,
    driver: Driver,
    handles: Vec<(Site, Handle)>,
}

impl Teller {
    pub async fn new(bank: &str, driver: Driver, sites: &[Site]) -> Result<Teller, BoxError> {
        let mut handles = Vec::new();
        for site in sites {
            handles.push((site.clone(), Handle::open(driver, site).await?));
        }
        Ok(Teller {
            bank: bank.to_owned(),
            driver,
            handles,
        })
    }

    pub fn coordinator(&self) -> CoordinatorBuilder {
        // Random orders of enlistment deadlock now and then.
        let builder = Coordinator::builder(&self.bank).lock_wait_limit(Duration::from_secs(1));
        let handles = self.handles.iter();
        handles.fold(builder, |builder, (site, db)| {
            db.register(&site.name, builder)
        })
    }

    pub fn can_prepare(&self, site: &str) -> bool {
        self.find(site).0.engine.can_prepare()
    }

    fn find(&self, site: &str) -> &(Site, Handle) {
        self.handles.iter().find(|it| it.0.name == site).unwrap()
    }

    pub async fn transfer(&self, id: i64, account: i64, sites: &[String], is_timed: bool) {
        let (driver, timing) = (self.driver, if is_timed { "timed" } else { "untimed" });
        println!("call {id} {driver:?} {timing} {}", sites.join(" "));
        let statements = |mark| self.statements(id, account, sites, mark);
        let result = match (driver.is_async(), is_timed) {
            (true, true) => book_in_time(&statements(MAY_BE_GIVEN_UP)).await,
            (true, false) => book(&statements("")).await,
            (false, true) => book_blocking_in_time(&statements("")),
            (false, false) => book_blocking(&statements("")),
        };
        tell(id, result);
    }

    /// As a careful client would: once the call may have committed, it is repeated until a repeat
    /// is acknowledged. The key is in the first site.
    pub async fn transfer_once(&self, id: i64, account: i64, sites: &[String], is_timed: bool) {
        let keys = self.find(&sites[0]).1.keys(&self.bank);
        println!("call {id} {:?} once {}", self.driver, sites.join(" "));
        let mark = if is_timed && self.driver.is_async() {
            MAY_BE_GIVEN_UP
        } else {
            ""
        };
        let statements = self.statements(id, account, sites, mark);
        let scope = Scope::default().isolation(Isolation::ReadCommitted);
        let scope = if is_timed {
            scope.timeout(Duration::from_secs(2))
        } else {
            scope
        };
        for repeats in 0.. {
            let (started, call) = (Instant::now(), scope.once(keys.of(id)));
            let result = match self.driver.is_async() {
                true => call.run_async(book(&statements)).await,
                false => call.run(|| book_blocking(&statements)),
            };
            let outcome = outcome_of(&result);
            println!(
                "once {id} {repeats} {outcome:?} {}",
                started.elapsed().as_secs()
            );
            if let (Outcome::Refused, 0) | (Outcome::Acknowledged, 1..) = (outcome, repeats) {
                return tell(id, result);
            }
            std::thread::sleep(Duration::from_millis(10) * repeats.min(20));
        }
    }

    pub async fn make_tables_for_keys(&self, sites: &[String]) {
        for site in sites {
            while let Err(error) = self.find(site).1.keys(&self.bank).create_tables().await {
                println!("no keys: {error}");
                std::thread::sleep(Duration::from_millis(100));
            }
        }
    }

    /// The first site pays each of the others. Alone it pays nothing, but still changes two rows.
    fn statements(
        &self,
        id: i64,
        account: i64,
        sites: &[String],
        mark: &str,
    ) -> Vec<(&Handle, Write)> {
        let (bank, parts, share) = (&self.bank, sites.len() as i64, 1 + id % 97);
        let mut statements = Vec::new();
        for (index, site) in sites.iter().enumerate() {
            let (_, db) = self.find(site);
            let amount = share * if index == 0 { 1 - parts } else { 1 };
            let update = format!(
                "UPDATE {bank}_account SET balance = balance + ?, entries = entries + 1 WHERE id = ?"
            );
            let insert = format!("INSERT INTO {bank}_entry VALUES (?, ?, ?, ?)");
            let writes = [
                (update, vec![amount, account]),
                (insert, vec![id, account, amount, parts]),
            ];
            statements.extend(writes.map(|(sql, values)| {
                let (sql, may_defer) = (sql + mark, id % 2 == 0);
                (
                    db,
                    Write {
                        sql,
                        values,
                        may_defer,
                    },
                )
            }));
        }
        statements
    }
}

fn outcome_of(result: &Result<(), BoxError>) -> Outcome {
    match result
        .as_ref()
        .map_err(|it| Error::find(&**it).map(Error::kind))
    {
        Ok(()) => Outcome::Acknowledged,
        Err(Some(ErrorKind::InDoubt)) => Outcome::InDoubt,
        Err(_) => Outcome::Refused,
    }
}

fn tell(id: i64, result: Result<(), BoxError>) {
    let outcome = outcome_of(&result);
    match result {
        Ok(()) => println!("result {id} {outcome:?}"),
        Err(error) => println!("result {id} {outcome:?} {error}"),
    }
}

/// Serializable would add refusals that no fault caused.
#[transactional(isolation = read_committed)]
async fn book(statements: &Statements<'_>) -> Result<(), BoxError> {
    for (db, write) in statements {
        db.write(write).await?;
    }
    steps::reach("commit Written");
    Ok(())
}

#[transactional(isolation = read_committed, timeout = "2s")]
async fn book_in_time(statements: &Statements<'_>) -> Result<(), BoxError> {
    book(statements).await
}

#[transactional(isolation = read_committed)]
fn book_blocking(statements: &Statements<'_>) -> Result<(), BoxError> {
    for (db, write) in statements {
        db.run_blocking(&write.text())?;
    }
    steps::reach("commit Written");
    Ok(())
}

#[transactional(isolation = read_committed, timeout = "2s")]
fn book_blocking_in_time(statements: &Statements<'_>) -> Result<(), BoxError> {
    book_blocking(statements)
}
