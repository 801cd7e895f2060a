//! Sides take turns in rotating order, and are compared with the first, round by round.

use std::time::{Duration, Instant};

use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};
use tokio::sync::oneshot;
use txn_test_servers::Server;

use crate::ours::{Manner, Ours};
use crate::{Placed, Queue, Sides};

const BATCH: i64 = 2000;
const ROUNDS: usize = 7;

type Side = (&'static str, Box<dyn Queue>);

/// `sample` gives a rate. A first round warms up.
pub async fn compare<T: ?Sized>(
    what: &str,
    sides: &[(&str, Box<T>)],
    rounds: usize,
    sample: impl AsyncFn(&T) -> f64,
) {
    let mut rates = vec![Vec::new(); sides.len()];
    for round in 0..=rounds {
        for place in (0..sides.len()).map(|it| (it + round) % sides.len()) {
            rates[place].push(sample(&*sides[place].1).await);
        }
    }
    for ((name, _), own) in sides.iter().zip(&rates) {
        let ratios = own
            .iter()
            .zip(&rates[0])
            .skip(1)
            .map(|(own, first)| own / first);
        let ([low, ratio, high], rate) =
            (quartiles(ratios), quartiles(own[1..].iter().copied())[1]);
        println!("{what}: {name}: {rate:.0} a second, {ratio:.2}x ({low:.2}–{high:.2})");
    }
}

fn quartiles(values: impl Iterator<Item = f64>) -> [f64; 3] {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    [1, 2, 3].map(|quarter| values[values.len() * quarter / 4])
}

async fn while_handling<T>(
    queue: &dyn Queue,
    handlers: usize,
    watch: impl AsyncFnOnce(&mut UnboundedReceiver<Instant>) -> T,
) -> T {
    let ((progress, mut heard), (stop, stopped)) = (unbounded_channel(), oneshot::channel());
    let watching = async {
        let result = watch(&mut heard).await;
        stop.send(()).unwrap();
        result
    };
    tokio::join!(queue.handle(handlers, progress, stopped), watching).1
}

/// The clock runs from the first handler's start until the last has reported, so that starting up does
/// not count. Quick sides get more messages, since a batch reports before it commits.
async fn handling_rate(queue: &dyn Queue, handlers: usize) -> f64 {
    let count = BATCH * queue.haste();
    queue.fill(count).await;
    while_handling(queue, handlers, async |heard| {
        let started = heard.recv().await.unwrap();
        for _ in 1..count {
            heard.recv().await.unwrap();
        }
        count as f64 / started.elapsed().as_secs_f64()
    })
    .await
}

pub async fn handling(sides: &[Side], handlers: usize) {
    let what = format!("Handling, {handlers} at once");
    compare(&what, sides, ROUNDS, async |it| {
        handling_rate(it, handlers).await
    })
    .await;
}

pub async fn sending(what: &str, sides: &[Side]) {
    let sample = async |queue: &(dyn Queue + 'static)| {
        let started = Instant::now();
        for order in 0..40 {
            queue.send(Placed { order }).await;
        }
        40.0 / started.elapsed().as_secs_f64()
    };
    compare(what, sides, 100, sample).await;
}

pub async fn latency(sides: &[Side]) {
    for (name, queue) in sides {
        let times = while_handling(&**queue, 4, async |heard| {
            let mut times = Vec::new();
            for order in 0..200 {
                tokio::time::sleep(Duration::from_millis(10)).await;
                queue.send(Placed { order }).await;
                let committed = Instant::now();
                let began = heard.recv().await.unwrap();
                times.push(began.saturating_duration_since(committed).as_secs_f64() * 1e3);
            }
            times
        });
        let [low, median, high] = quartiles(times.await.into_iter());
        println!("From commit to handler: {name}: {median:.2} ms ({low:.2}–{high:.2})");
    }
}

pub async fn backlog(server: &Server, manner: Manner) {
    let mut sides = Sides::new();
    for (name, waiting) in [("10,000 waiting", 10_000), ("1,000,000 waiting", 1_000_000)] {
        let queue = Ours::on(server, manner).await;
        queue.fill(waiting).await;
        handling_rate(&queue, 16).await;
        let memory = while_handling(&queue, 16, async |heard| {
            for _ in 0..BATCH {
                heard.recv().await.unwrap();
            }
            resident_memory()
        });
        println!("Resident memory, {name}: {}", memory.await);
        queue.fill(BATCH).await;
        sides.push((name, Box::new(queue)));
    }
    let what =
        ["Backlog with no keys", "Backlog with a key each"][usize::from(manner == Manner::KeyEach)];
    compare(what, &sides, ROUNDS, async |it| handling_rate(it, 16).await).await;
}

/// One key's rate, after 200,000 messages have passed in `manner` while a snapshot stays open.
pub async fn snapshot(server: &Server, manner: Manner) {
    let (usual, mut burdened) = (
        Ours::on(server, Manner::OneKey).await,
        Ours::on(server, manner).await,
    );
    let mut snapshot = burdened
        .db
        .pool()
        .begin_with("BEGIN ISOLATION LEVEL REPEATABLE READ")
        .await
        .unwrap();
    sqlx::query("SELECT count(*) FROM done")
        .execute(&mut *snapshot)
        .await
        .unwrap();
    burdened.pass(200_000).await;
    burdened.manner = Manner::OneKey;
    let sides: Sides = vec![
        ("no snapshot", Box::new(usual)),
        ("a snapshot", Box::new(burdened)),
    ];
    let what = ["One key, after many others", "One key, after its own"]
        [usize::from(manner == Manner::OneKey)];
    compare(what, &sides, 3, async |it| handling_rate(it, 8).await).await;
}

fn resident_memory() -> String {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let line = status.lines().find_map(|it| it.strip_prefix("VmRSS:"));
    line.unwrap_or("unknown").trim().to_owned()
}
