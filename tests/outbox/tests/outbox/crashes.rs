//! Processes and servers that die.

use std::path::Path;

use txn_outbox::{Outbox, State};
use txn_outbox_tests::worker::{Job, OUTBOX, POISON, SPAN, Step, UNDONE};
use txn_outbox_tests::{Store, soak};
use txn_test_servers::{Kind, Server};

use crate::support::{World, job, sorted, until};

const PROGRAM: &str = env!("CARGO_BIN_EXE_outbox-soak");

on_each_database![a_message_that_kills_its_process_is_parked_alone];

async fn a_message_that_kills_its_process_is_parked_alone(world: &World) {
    let outbox = Outbox::new(OUTBOX, &world.store.outsider);
    for n in [0, 1, POISON, 2, 3, 4] {
        outbox.send_async(&Step { n, key: None }).await.unwrap();
    }
    let job = Job {
        driver: world.driver,
        url: world.store.url.clone(),
        target: world.store.url.clone(),
        max_attempts: 1,
        seed: None,
        manner: Default::default(),
    };
    let worker = std::sync::Mutex::new(job.spawn(Path::new(PROGRAM)));
    until(async || {
        let backlog = outbox.backlog().await.unwrap();
        let mut worker = worker.lock().unwrap();
        if worker.0.try_wait().unwrap().is_some() {
            *worker = job.spawn(Path::new(PROGRAM));
        }
        backlog.waiting == 0
    })
    .await;

    assert_eq!(sorted(world.store.applied().await), [0, 1, 2, 3, 4]);
    let parked = outbox.list(State::Parked, 0).await.unwrap();
    assert_eq!((parked.len(), parked[0].attempts), (1, 3));
    assert!(parked[0].error.as_ref().unwrap().contains("died"));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
async fn a_relay_outlives_a_restart_of_its_server() {
    for kind in [Kind::Postgres, Kind::MySql] {
        let mut server = Server::start(kind);
        let world = World::new(Store::on(&server.url()).await).await;
        let gate = crate::support::Gate::new();
        let _relay = world.relay(gate.handler()).start().await.unwrap();
        world.send([job(1)]).await;
        gate.arrivals.reaches(1).await;

        server.kill();
        gate.open();
        server.restart();
        let outbox = Outbox::new("shop", &world.store.outsider);
        outbox.send_async(&job(2)).await.unwrap();
        assert_eq!(sorted(world.drained_to(0).await), [1, 2]);
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
async fn a_short_soak_finds_no_fault() {
    for layout in [soak::LAYOUTS[2], soak::LAYOUTS[3]] {
        let counts = soak::run(&[Path::new(PROGRAM)], layout, 15, 1).await;
        assert!(
            counts.faults.is_empty() && counts.kills == 15 && counts.messages > 0,
            "{counts:?}"
        );
    }
}

#[test]
fn the_audit_finds_each_kind_of_fault() {
    let faults = |applied: &[i64]| soak::audit(&[2, 1], applied).len();
    assert_eq!(faults(&[0, SPAN, 1]), 0);
    for applied in [
        &[1, SPAN, 0][..],
        &[0, SPAN],
        &[0, SPAN, 1, 1],
        &[0, SPAN, 1, UNDONE],
    ] {
        assert_eq!(faults(applied), 1, "{applied:?}");
    }
}
