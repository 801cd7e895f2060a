#![allow(unused)]

use txn_core::{Error, auto_complete, transactional};
use txn_once::Keys;

#[transactional(suppress, once = keys.of(1))]
fn suppress(keys: &Keys) -> Result<(), Error> {
    Ok(())
}

#[transactional(supported, once = keys.of(1))]
fn supported(keys: &Keys) -> Result<(), Error> {
    Ok(())
}

#[transactional(read_only, once = keys.of(1))]
fn read_only(keys: &Keys) -> Result<(), Error> {
    Ok(())
}

#[transactional(once = keys.of(1))]
#[auto_complete(commit_on = _)]
fn commit_on(keys: &Keys) -> Result<(), Error> {
    Ok(())
}

struct Service(Keys);

#[transactional(once = self.0.of(1))]
impl Service {
    pub fn pay(&self) -> Result<(), Error> {
        Ok(())
    }
}

fn main() {}
