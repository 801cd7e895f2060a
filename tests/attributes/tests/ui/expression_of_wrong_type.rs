use txn_core::{Error, transactional};

const SECONDS: u64 = 5;

#[transactional(timeout = SECONDS)]
fn timeout() -> Result<(), Error> {
    Ok(())
}

#[transactional(retry = name.trim())]
async fn retry(name: &str) -> Result<(), Error> {
    Ok(())
}

#[transactional(isolation = SECONDS)]
fn isolation() -> Result<(), Error> {
    Ok(())
}

fn main() {}
