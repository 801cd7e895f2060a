//! A process that sends and relays until it is killed.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use txn_core::{BoxError, Coordinator, Error, Isolation, Mode, Scope};
use txn_outbox::{Message, Outbox};

use crate::{Db, Driver};

pub const OUTBOX: &str = "soak";
pub const KEYS: i64 = 12;
/// Its handler ends the process.
pub const POISON: i64 = -1;
/// Only a message that was rolled back or discarded has this number.
pub const UNDONE: i64 = -2;
/// A step's number is its account's times this, plus its place among the account's steps.
pub const SPAN: i64 = 1_000_000_000;

/// A connection may have gone silent.
const TIME_LIMIT: Duration = Duration::from_secs(3);

/// Accounts below `KEYS` are keys. The steps of the one above have none.
#[derive(Serialize, Deserialize)]
pub struct Step {
    pub n: i64,
    pub key: Option<i64>,
}

impl Message for Step {
    const NAME: &'static str = "step";

    fn key(&self) -> Option<String> {
        self.key.map(|it| it.to_string())
    }
}

/// What a worker does, as its arguments give it.
#[derive(Clone)]
pub struct Job {
    pub driver: Driver,
    pub url: String,
    /// Where the handlers write. It may be `url`.
    pub target: String,
    pub max_attempts: u32,
    /// With a seed it also sends.
    pub seed: Option<u64>,
    pub manner: Manner,
}

/// It travels in the environment, so that an earlier release's worker takes the same arguments.
#[derive(Clone, Copy, Default)]
pub struct Manner {
    pub is_serializable: bool,
    pub takes_batches: bool,
    /// The senders' accounts are in the target. That holds their decisions, and the outbox is a branch.
    pub outbox_is_branch: bool,
}

impl Manner {
    const VARIABLE: &str = "TXN_WORKER_MANNER";

    fn isolation(self) -> Isolation {
        [Isolation::ReadCommitted, Isolation::Serializable][usize::from(self.is_serializable)]
    }
}

/// It is killed when dropped.
pub struct Worker(pub Child);

impl Job {
    /// Waits until it relays, or has ended.
    pub fn spawn(&self, program: &Path) -> Worker {
        let mut command = Command::new(program);
        command.args([
            "work",
            &format!("{:?}", self.driver),
            &self.url,
            &self.target,
        ]);
        command.arg(self.max_attempts.to_string());
        command.args(self.seed.map(|it| it.to_string()));
        let Manner {
            is_serializable,
            takes_batches,
            outbox_is_branch,
        } = self.manner;
        command.env(
            Manner::VARIABLE,
            format!("{is_serializable} {takes_batches} {outbox_is_branch}"),
        );
        command.stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = command.stderr(Stdio::null()).spawn().unwrap();
        BufReader::new(child.stdout.take().unwrap()).lines().next();
        Worker(child)
    }

    pub fn parse(arguments: &[String]) -> Result<Job, BoxError> {
        let [driver, url, target, max_attempts, seed @ ..] = arguments else {
            return Err("usage: work DRIVER URL TARGET ATTEMPTS [SEED]".into());
        };
        let manner = std::env::var(Manner::VARIABLE).unwrap_or_default();
        let has = |at| manner.split(' ').nth(at) == Some("true");
        Ok(Job {
            manner: Manner {
                is_serializable: has(0),
                takes_batches: has(1),
                outbox_is_branch: has(2),
            },
            driver: driver.parse()?,
            url: url.clone(),
            target: target.clone(),
            max_attempts: max_attempts.parse()?,
            seed: seed.first().map(|it| it.parse()).transpose()?,
        })
    }

    /// Runs until its input closes, so that it never outlives its parent.
    pub async fn work(self) -> Result<(), BoxError> {
        let db = self.driver.open(&self.url, 6).await;
        let (mut target, mut _coordinator) = (db.clone(), None);
        if self.target != self.url {
            target = Driver::Sqlx.open(&self.target, 6).await;
            let coordinator = Coordinator::builder("soak")
                .resource("outbox", &*db.recoverable)
                .resource("target", &*target.recoverable)
                .recovery_interval(Duration::from_millis(200));
            _coordinator = Some(coordinator.start().await?);
        }
        let outbox = Outbox::new(OUTBOX, &db);
        let accounts = if self.manner.outbox_is_branch {
            target.clone()
        } else {
            db.clone()
        };
        let relay = match self.manner.takes_batches {
            true => outbox
                .relay()
                .on_batch_async(10, move |all| apply(db.clone(), target.clone(), all)),
            false => outbox
                .relay()
                .on_async(move |step| apply(db.clone(), target.clone(), vec![step])),
        };
        let relay = relay
            .concurrency(4)
            .isolation(self.manner.isolation())
            .timeout(TIME_LIMIT)
            .max_attempts(self.max_attempts)
            .back_off(Duration::from_millis(10), Duration::from_millis(200))
            .poll_interval(Duration::from_millis(50))
            .lease(Duration::from_millis(400));
        let _relay = relay.start().await?;
        println!("ready");
        if let Some(seed) = self.seed {
            tokio::spawn(keep_sending(
                accounts,
                outbox,
                self.manner,
                fastrand::Rng::with_seed(seed),
            ));
        }
        tokio::task::spawn_blocking(|| std::io::stdin().lines().count()).await?;
        std::process::exit(0)
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        let _already_ended = self.0.kill();
        self.0.wait().unwrap();
    }
}

async fn apply(home: Db, db: Db, steps: Vec<Step>) -> Result<(), Error> {
    if steps.iter().any(|it| it.n == POISON) {
        std::process::exit(9);
    }
    // Long enough for kills, and poison, to meet running handlers.
    tokio::time::sleep(Duration::from_millis(3)).await;
    // The database that comes first holds the decision.
    if steps[0].n % 2 == 0 {
        home.rows("SELECT 1").await?;
    }
    for Step { n, key } in steps {
        // A step that cannot see the one before it leaves no row, and so fails the audit.
        let sql = match key.filter(|_| n % SPAN != 0) {
            Some(_) => {
                format!("INSERT INTO applied (n) SELECT n + 1 FROM applied WHERE n = {n} - 1")
            }
            None => format!("INSERT INTO applied (n) VALUES ({n})"),
        };
        db.run(sql).await?;
    }
    Ok(())
}

async fn keep_sending(db: Db, outbox: Outbox, manner: Manner, mut random: fastrand::Rng) {
    loop {
        let (account, count, fate) = (random.i64(0..=KEYS), random.i64(1..=2), random.u8(..10));
        let key = (account < KEYS).then_some(account);
        let send = |n| outbox.send_async(&Step { n, key });
        let delay = Duration::from_millis(random.u64(..300));
        let scope = Scope::default()
            .isolation(manner.isolation())
            .timeout(TIME_LIMIT);
        // The table `account` is the record of what committed, so the answer does not matter.
        let _answer = scope
            .run_async(async {
                let own = format!("WHERE id = {account}");
                db.run(format!("UPDATE account SET steps = steps + {count} {own}"))
                    .await?;
                let steps = db.rows(&format!("SELECT steps FROM account {own}")).await?[0][0];
                for step in steps - count..steps {
                    let n = account * SPAN + step;
                    match key.is_none() && fate % 2 == 0 {
                        true => drop(outbox.schedule_async(&Step { n, key }, delay).await?),
                        false => send(n).await?,
                    }
                }
                let undo = async {
                    send(UNDONE).await?;
                    Err::<(), BoxError>("undone".into())
                };
                match fate {
                    0 => undo.await,
                    1 => Scope::new(Mode::Nested).run_async(undo).await.or(Ok(())),
                    2 => {
                        let id = outbox
                            .schedule_async(&Step { n: UNDONE, key }, delay)
                            .await?;
                        Ok(outbox.discard(id).await.map(drop)?)
                    }
                    _ => Ok(()),
                }
            })
            .await;
        tokio::time::sleep(Duration::from_millis(random.u64(..40))).await;
    }
}
