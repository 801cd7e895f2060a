//! Random transfers, one after another.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use tokio::sync::RwLock;

use super::teller::Teller;

static STOPPING: AtomicBool = AtomicBool::new(false);
/// Each load reads it for as long as it runs.
static RUNNING: RwLock<()> = RwLock::const_new(());

pub(super) struct Load {
    pub seed: u64,
    pub first_id: i64,
    pub accounts: i64,
    pub longest_pause: Duration,
    pub percent_timed: i64,
    pub sites: Vec<String>,
}

impl Load {
    pub async fn run(mut self, teller: &Teller) {
        let _running = RUNNING.read().await;
        teller.make_tables_for_keys(&self.sites).await;
        let mut random = fastrand::Rng::with_seed(self.seed);
        for id in (self.first_id..).take_while(|_| !STOPPING.load(Ordering::SeqCst)) {
            random.shuffle(&mut self.sites);
            let used = &mut self.sites[..random.choice([1, 1, 2, 2, 2, 3]).unwrap()];
            // SQLite has to hold the decision, so it cannot come after MySQL.
            used.sort_by_key(|it| teller.can_prepare(it));
            let account = random.i64(0..self.accounts);
            let is_timed = random.i64(0..100) < self.percent_timed;
            match id % 3 {
                0 => teller.transfer_once(id, account, used, is_timed).await,
                _ => teller.transfer(id, account, used, is_timed).await,
            }
            thread::sleep(self.longest_pause.mul_f32(random.f32()));
        }
    }
}

pub(super) async fn stop() {
    STOPPING.store(true, Ordering::SeqCst);
    drop(RUNNING.write().await);
    println!("stopped");
}
