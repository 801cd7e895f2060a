//! The example against a real broker.

use txn_test_servers::Broker;

use super::*;

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs NATS; run scripts/test"]
async fn the_broker_holds_each_committed_order_once_and_in_order() -> Result<()> {
    let server = Broker::start();
    let (broker, mut stream) = connect(&server.url()).await?;
    let shop = Shop::open().await?;
    shop.place_order("ada").await?;
    let undone = txn_core::Scope::default().run_async(async {
        shop.place_order("nobody").await?;
        Err::<(), _>(anyhow::anyhow!("out of stock"))
    });
    undone.await.unwrap_err();
    shop.place_order("ada").await?;

    let first = broker.clone();
    let failing_late = shop.outbox.relay().on_async(move |placed| {
        let published = publish(first.clone(), placed);
        async { published.await.and(Err(anyhow::anyhow!("too late"))) }
    });
    failing_late.run_waiting().await.unwrap_err();
    assert_eq!(stream.info().await?.state.messages, 1);

    let relay = shop.outbox.relay();
    let relay = relay.on_async(move |placed| publish(broker.clone(), placed));
    assert_eq!(relay.run_waiting().await?, 2);
    assert_eq!(stream.info().await?.state.messages, 2);
    for order in [1, 2] {
        let stored = stream.get_raw_message(order).await?;
        let placed: Placed = serde_json::from_slice(&stored.payload)?;
        assert_eq!((&*placed.customer, placed.order), ("ada", order as i64));
    }
    Ok(())
}
