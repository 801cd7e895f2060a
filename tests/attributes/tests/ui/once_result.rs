use txn_core::{Error, transactional};
use txn_once::Keys;

struct Receipt;

#[transactional(once = keys.of(1))]
fn pay(keys: &Keys) -> Result<Receipt, Error> {
    Ok(Receipt)
}

#[transactional(retry = 2, once = keys.of(1))]
async fn pay_later(keys: &Keys) -> Result<Receipt, Error> {
    Ok(Receipt)
}

#[transactional(once = request)]
async fn not_a_key(request: u64) -> Result<u64, Error> {
    Ok(request)
}

fn main() {}
