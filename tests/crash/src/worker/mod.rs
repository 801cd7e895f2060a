//! The application that gets killed. It takes one order a line, and ends with its input.
//!
//! | Order | Effect |
//! |---|---|
//! | `start [MILLIS]` | Starts the coordinator, with that recovery interval or none |
//! | `insist MILLIS` | The same, but tries until it has started |
//! | `recover` | Runs one pass |
//! | `transfer ID ACCOUNT SITE...` | Moves money, enlisting the sites in that order |
//! | `load SEED FIRST_ID ACCOUNTS MILLIS PERCENT SITE...` | Starts a thread that makes random transfers, up to that long apart. That many have a timeout, and a third use `once` |
//! | `stop` | Has those threads finish their transfers, and says `stopped` when all have |
//! | `pause N STEP` | Stops at the Nth `STEP` from now, and says `paused` |
//! | `resume` | Goes on from there |

mod handle;
mod load;
mod steps;
mod teller;

use std::sync::{Arc, OnceLock};
use std::time::Duration;
use std::{io, process, thread};

use tokio::runtime::Builder;
use txn_core::{BoxError, Coordinator};

use self::load::Load;
pub(crate) use self::teller::MAY_BE_GIVEN_UP;
use self::teller::Teller;
use crate::{Driver, Site};

/// The arguments are the bank's name, the driver and the sites.
pub fn run(mut arguments: impl Iterator<Item = String>) -> ! {
    // A panic on any thread ends the process, so that the parent need not wait to learn of it.
    std::panic::set_hook(Box::new(|panic| {
        eprintln!("{panic}");
        process::exit(101)
    }));
    let runtime = Builder::new_multi_thread()
        .worker_threads(1)
        .enable_all()
        .build()
        .unwrap();
    let bank = arguments.next().expect("a bank's name");
    let driver = arguments.next().and_then(|it| Driver::named(&it));
    let sites = arguments.map(|it| Site::from_argument(&it).expect("a site"));
    let worker = Arc::new(Worker {
        bank,
        driver: driver.expect("a driver"),
        sites: sites.collect(),
        started: OnceLock::new(),
    });
    txn_core::observer::add_observer(steps::Steps);

    for line in io::stdin().lines().map_while(Result::ok) {
        let words: Vec<_> = line.split(' ').map(str::to_owned).collect();
        match &*words[0] {
            "pause" => steps::pause_at(words[1].parse().unwrap(), words[2..].join(" ")),
            "resume" => steps::resume(),
            // On a thread, so that this one can still hear `resume`.
            _ => {
                let (worker, runtime) = (Arc::clone(&worker), runtime.handle().clone());
                thread::spawn(move || runtime.block_on(worker.obey(&words)));
            }
        }
    }
    process::exit(0)
}

struct Worker {
    bank: String,
    driver: Driver,
    sites: Vec<Site>,
    started: OnceLock<(Teller, Coordinator)>,
}

impl Worker {
    async fn obey(&self, words: &[String]) {
        let number = |index: usize| words[index].parse::<i64>().unwrap();
        let millis = |index| Duration::from_millis(number(index) as u64);
        let teller = || &self.started.wait().0;
        match &*words[0] {
            "start" => self.start(words.get(1).map(|_| millis(1))).await.unwrap(),
            "insist" => {
                while let Err(error) = self.start(Some(millis(1))).await {
                    println!("not started: {error}");
                    thread::sleep(Duration::from_millis(100));
                }
            }
            "recover" => drop(self.started.wait().1.recover().await.unwrap()),
            "transfer" => {
                let (id, account) = (number(1), number(2));
                teller().transfer(id, account, &words[3..], false).await
            }
            "load" => {
                let load = Load {
                    seed: number(1) as u64,
                    first_id: number(2),
                    accounts: number(3),
                    longest_pause: millis(4),
                    percent_timed: number(5),
                    sites: words[6..].to_vec(),
                };
                load.run(teller()).await
            }
            "stop" => load::stop().await,
            other => panic!("unknown order {other}"),
        }
    }

    async fn start(&self, interval: Option<Duration>) -> Result<(), BoxError> {
        let teller = Teller::new(&self.bank, self.driver, &self.sites).await?;
        let coordinator = teller
            .coordinator()
            .recovery_interval(interval)
            .start()
            .await?;
        assert!(
            self.started.set((teller, coordinator)).is_ok(),
            "started twice"
        );
        println!("started");
        Ok(())
    }
}
