//! Runs the outbox's benchmarks with `graphile_worker` as a peer. Its handlers commit on their own.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use async_trait::async_trait;
use graphile_worker::{
    IntoTaskHandlerResult, JobSpec, LocalQueueConfig, TaskHandler, WorkerContext, WorkerOptions,
    WorkerUtils,
};
use serde::{Deserialize, Serialize};
use sqlx::PgPool;
use tokio::sync::oneshot;
use txn_outbox_bench::{Placed, Progress, Queue, Sides, WORK, new_pool};

#[derive(Clone, Serialize, Deserialize)]
struct Job(Placed);

impl TaskHandler for Job {
    const IDENTIFIER: &'static str = "placed";

    async fn run(self, context: WorkerContext) -> impl IntoTaskHandlerResult {
        let began = Instant::now();
        let work = sqlx::query(WORK).bind(self.0.order);
        work.execute(context.pg_pool()).await.unwrap();
        context.get_ext::<Progress>().unwrap().send(began).unwrap();
    }
}

struct Graphile {
    pool: PgPool,
    utils: WorkerUtils,
    batches: bool,
    has_backlog: AtomicBool,
}

impl Graphile {
    async fn new(pool: PgPool, batches: bool) -> Box<dyn Queue> {
        let worker = WorkerOptions::default().pg_pool(pool.clone()).init();
        let utils = worker.await.unwrap().create_utils();
        Box::new(Graphile {
            pool,
            utils,
            batches,
            has_backlog: AtomicBool::new(false),
        })
    }
}

#[async_trait]
impl Queue for Graphile {
    async fn send(&self, message: Placed) {
        let mut transaction = self.pool.begin().await.unwrap();
        let mut utils = self.utils.clone().with_executor(&mut transaction);
        (utils.add_job(Job(message), JobSpec::default()).await).unwrap();
        transaction.commit().await.unwrap();
    }

    fn haste(&self) -> i64 {
        if self.batches { 3 } else { 1 }
    }

    async fn fill(&self, count: i64) {
        let spec = JobSpec::default();
        let jobs = Vec::from_iter((0..count).map(|order| (Job(Placed { order }), &spec)));
        self.utils.add_jobs(&jobs).await.unwrap();
        self.has_backlog.store(true, Ordering::Relaxed);
    }

    async fn handle(&self, handlers: usize, progress: Progress, stop: oneshot::Receiver<()>) {
        let mut options = WorkerOptions::default()
            .pg_pool(self.pool.clone())
            .concurrency(handlers)
            .listen_os_shutdown_signals(false)
            .add_extension(progress)
            .define_job::<Job>();
        if self.batches {
            options = options
                .local_queue(LocalQueueConfig::default().with_size(128))
                .complete_job_batch_delay(Duration::from_millis(5));
        } else if self.has_backlog.swap(false, Ordering::Relaxed) {
            // Each handler takes one job for each poll or notification, which would set the pace.
            options = options.poll_interval(Duration::from_micros(100));
        }
        let worker = options.init().await.unwrap();
        let stopping = async {
            stop.await.unwrap();
            worker.request_shutdown();
        };
        tokio::join!(worker.run(), stopping).0.unwrap();
    }
}

#[tokio::main]
async fn main() {
    txn_outbox_bench::run(async |server| {
        let mut sides = Sides::new();
        for (name, batches) in [
            ("graphile_worker", false),
            ("graphile_worker, batching", true),
        ] {
            sides.push((name, Graphile::new(new_pool(server).await, batches).await));
        }
        sides
    })
    .await;
}
