//! Which databases a transaction uses, and the steps that its commit must take.

use txn_crash_tests::{Bank, Engine, Scratch, Site};
use txn_test_servers::{Kind, shared_url};

pub struct Shape {
    /// In the order of enlistment.
    pub used: Vec<Site>,
    /// Registered, but not used.
    pub idle: Vec<Site>,
    _owned: Vec<Scratch>,
}

impl Shape {
    /// `pg` and `pg2` are on PostgreSQL and `maria` and `maria2` on MariaDB, and come from `on_server`. `sqlx`
    /// and `rusqlite` are SQLite files. A name in brackets is idle.
    pub fn new(names: &str, mut on_server: impl FnMut(&str, &mut Vec<Scratch>) -> Site) -> Shape {
        let (mut used, mut idle, mut owned) = (Vec::new(), Vec::new(), Vec::new());
        for word in names.split(' ') {
            let name = word.trim_matches(['(', ')']);
            let site = match name {
                "sqlx" => keep(Scratch::in_file(name, Engine::SqlxSqlite), &mut owned),
                "rusqlite" => keep(Scratch::in_file(name, Engine::Rusqlite), &mut owned),
                _ => on_server(name, &mut owned),
            };
            if name == word { &mut used } else { &mut idle }.push(site);
        }
        Shape {
            used,
            idle,
            _owned: owned,
        }
    }

    pub fn on_shared_servers(names: &str) -> Shape {
        Shape::new(names, |name, owned| {
            let (engine, kind) = server_of(name);
            keep(Scratch::on_server(name, engine, &shared_url(kind)), owned)
        })
    }

    pub fn bank(&self, accounts: usize) -> Bank {
        // Reversed, so that nothing can rely on the two orders being the same.
        let sites = self.used.iter().chain(&self.idle).rev().cloned().collect();
        Bank::found(env!("CARGO_BIN_EXE_crash-worker"), sites, accounts)
    }

    pub fn names(&self) -> String {
        let names: Vec<_> = self.used.iter().map(|site| &*site.name).collect();
        names.join(" ")
    }

    pub fn holder(&self) -> &str {
        let forced = self.used.iter().find(|site| !site.engine.can_prepare());
        let mariadb = self.used.iter().find(|site| site.engine == Engine::MariaDb);
        &forced.or(mariadb).unwrap_or(&self.used[0]).name
    }

    pub fn branches(&self) -> Vec<&str> {
        let names = self.used.iter().map(|site| &*site.name);
        names.filter(|name| *name != self.holder()).collect()
    }

    pub fn steps(&self) -> Vec<String> {
        let each = |step| {
            self.branches()
                .into_iter()
                .map(move |name| format!("commit {step} {name}"))
        };
        let mut steps = vec![
            "commit Written".to_owned(),
            format!("commit DecisionRecorded {}", self.holder()),
        ];
        steps.extend(each("Prepared"));
        steps.push(format!("commit Decided {}", self.holder()));
        steps.extend(each("Committed"));
        steps
    }

    /// The index of the commit point in [`steps`](Self::steps).
    pub fn commit_point(&self) -> usize {
        2 + self.branches().len()
    }

    /// How many branches are prepared once the step at `index` is done.
    pub fn prepared_after(&self, index: usize) -> usize {
        let done = &self.steps()[..=index];
        // Branches take each step side by side, and are announced once all have.
        let has_reached = |start| done.iter().any(|step| step.starts_with(start));
        match has_reached("commit Prepared") && !has_reached("commit Committed") {
            true => self.branches().len(),
            false => 0,
        }
    }
}

pub fn server_of(name: &str) -> (Engine, Kind) {
    match name {
        "pg" | "pg2" => (Engine::Postgres, Kind::Postgres),
        "maria" | "maria2" => (Engine::MariaDb, Kind::MySql),
        _ => panic!("no server is called {name}"),
    }
}

fn keep(scratch: Scratch, owned: &mut Vec<Scratch>) -> Site {
    let site = scratch.site.clone();
    owned.push(scratch);
    site
}
