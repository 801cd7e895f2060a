//! What must hold of a bank once recovery is over.

use std::collections::{BTreeMap, BTreeSet};

use crate::plain::Plain;
use crate::{Bank, Engine, Outcome, Site, Violation};

impl Bank {
    /// How many of its branches the servers list as prepared.
    pub fn prepared(&self) -> usize {
        // Each database of a MariaDB lists the branches of all.
        let list = |site| Plain::with(site, |plain| self.prepared_on(plain));
        BTreeSet::from_iter(self.sites.iter().flat_map(list)).len()
    }

    fn prepared_on(&self, plain: &mut Plain) -> Vec<String> {
        let mut ids = match plain {
            Plain::Postgres(..) => {
                plain.texts("SELECT gid FROM pg_prepared_xacts WHERE database = current_database()")
            }
            Plain::MariaDb(..) => plain.texts("XA RECOVER"),
            Plain::Sqlite(_) => Vec::new(),
        };
        ids.retain(|id| id.contains(&self.name));
        ids
    }

    /// Panics on any [violation](Self::inspect). Gives the committed transfers.
    pub fn audit(&self, told: &[(i64, Outcome)]) -> BTreeSet<i64> {
        let (committed, violations) = self.inspect(told);
        assert_eq!(violations, []);
        committed
    }

    /// Checks that nothing is left over, that each transfer is whole, that money is conserved, and
    /// that no caller was told a lie. Gives the transfers that left any entry, and all that is wrong.
    pub fn inspect(&self, told: &[(i64, Outcome)]) -> (BTreeSet<i64>, Vec<Violation>) {
        let mut violations = Vec::new();
        let mut transfers = BTreeMap::new();
        let mut total = 0;
        for site in &self.sites {
            Plain::with(site, |plain| {
                violations.extend(self.left_over(site, plain));
                let mut booked = BTreeMap::new();
                for [id, account, amount, parts] in plain.numbers(
                    ["id", "account", "amount", "parts"],
                    &format!("{}_entry", self.name),
                ) {
                    let (_, found) = transfers.entry(id).or_insert((parts, Vec::new()));
                    found.push(site.name.clone());
                    let (sum, count) = booked.entry(account).or_insert((0, 0));
                    *sum += amount;
                    *count += 1;
                }
                let accounts = format!("{}_account", self.name);
                for [account, balance, entries] in
                    plain.numbers(["id", "balance", "entries"], &accounts)
                {
                    if (balance, entries) != booked.remove(&account).unwrap_or_default() {
                        let site = site.name.clone();
                        violations.push(Violation::Unbalanced { site, account });
                    }
                    total += balance;
                }
            });
        }
        let committed: BTreeSet<_> = transfers.keys().copied().collect();
        for (id, (parts, found)) in transfers {
            if found.len() as i64 != parts {
                violations.push(Violation::Split { id, found });
            }
        }
        if total != 0 {
            violations.push(Violation::MoneyChanged(total));
        }
        for &(id, outcome) in told {
            match (outcome, committed.contains(&id)) {
                (Outcome::Acknowledged, false) => violations.push(Violation::Lost(id)),
                (Outcome::Refused, true) => violations.push(Violation::FalselyRefused(id)),
                _ => {}
            }
        }
        (committed, violations)
    }

    fn left_over(&self, site: &Site, plain: &mut Plain) -> Vec<Violation> {
        let name = || site.name.clone();
        let prepared = self.prepared_on(plain).into_iter();
        let mut left: Vec<_> = prepared
            .map(|branch| Violation::Prepared {
                site: name(),
                branch,
            })
            .collect();
        // This also finds a branch that MariaDB holds but does not list.
        if left.is_empty()
            && let Some(error) = plain.try_run(&self.lock_everything(site.engine))
        {
            plain.try_run("ROLLBACK");
            left.push(Violation::Locked {
                site: name(),
                error,
            });
        }
        let decisions = plain.texts("SELECT transaction_id FROM txn_decision");
        left.extend(
            decisions
                .into_iter()
                .map(|transaction| Violation::Decision {
                    site: name(),
                    transaction,
                }),
        );
        left
    }

    fn lock_everything(&self, engine: Engine) -> String {
        let bank = &self.name;
        match engine {
            Engine::Postgres => {
                format!("BEGIN; LOCK {bank}_account, {bank}_entry, txn_decision; ROLLBACK")
            }
            Engine::MariaDb => format!(
                "BEGIN; SELECT count(*) FROM {bank}_account FOR UPDATE;\
                 SELECT count(*) FROM {bank}_entry FOR UPDATE;\
                 SELECT count(*) FROM txn_decision FOR UPDATE; ROLLBACK"
            ),
            Engine::SqlxSqlite | Engine::Rusqlite => "BEGIN IMMEDIATE; ROLLBACK".to_owned(),
        }
    }
}
