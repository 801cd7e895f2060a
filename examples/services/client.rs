//! A client that repeats each request until it has an answer.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use reqwest::RequestBuilder;
use serde::de::DeserializeOwned;

use crate::http::KEY;
use crate::orders::NewOrder;
use crate::process::System;

const PATIENCE: Duration = Duration::from_secs(120);
const PAUSE: Duration = Duration::from_millis(10);

/// The services are on this machine.
pub fn http() -> Result<reqwest::Client> {
    Ok(reqwest::Client::builder()
        .no_proxy()
        .timeout(Duration::from_secs(10))
        .build()?)
}

#[derive(Clone)]
pub struct Client {
    http: reqwest::Client,
    orders: String,
    payments: String,
}

impl Client {
    pub fn new(system: &System) -> Result<Client> {
        Ok(Client {
            http: http()?,
            orders: format!("http://{}/orders", system.orders.address),
            payments: format!("http://{}/payments", system.payments.address),
        })
    }

    pub async fn order(&self, key: &str, new: &NewOrder) -> Result<i64> {
        insist(|| self.http.post(&self.orders).header(KEY, key).json(new)).await
    }

    /// Gives the paid orders, once there are at least `count`.
    pub async fn await_payments(&self, count: usize) -> Result<Vec<i64>> {
        let since = Instant::now();
        loop {
            let paid: Vec<i64> = insist(|| self.http.get(&self.payments)).await?;
            if paid.len() >= count || since.elapsed() > PATIENCE {
                return Ok(paid);
            }
            tokio::time::sleep(PAUSE * 10).await;
        }
    }
}

async fn insist<T: DeserializeOwned>(request: impl Fn() -> RequestBuilder) -> Result<T> {
    let since = Instant::now();
    loop {
        match async { request().send().await?.error_for_status()?.json().await }.await {
            Ok(answer) => return Ok(answer),
            Err(error) if error.status().is_some_and(|it| it.is_client_error()) => {
                return Err(error.into());
            }
            Err(error) => ensure!(since.elapsed() < PATIENCE, error),
        }
        tokio::time::sleep(PAUSE).await;
    }
}
