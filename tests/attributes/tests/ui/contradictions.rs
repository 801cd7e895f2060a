use txn_core::{Error, auto_complete, transactional};

#[transactional(suppress, isolation = serializable)]
fn suppress() -> Result<(), Error> {
    Ok(())
}

#[transactional(timeout = "5s", never)]
fn never() -> Result<(), Error> {
    Ok(())
}

#[transactional(disabled, manual)]
fn disabled() -> Result<(), Error> {
    Ok(())
}

#[transactional(suppress, read_only)]
fn read_only() -> Result<(), Error> {
    Ok(())
}

#[transactional(suppress)]
#[auto_complete(commit_on = _)]
fn commit_on() -> Result<(), Error> {
    Ok(())
}

#[transactional(mandatory, retry = 3)]
fn never_the_root() -> Result<(), Error> {
    Ok(())
}

#[transactional(supported, read_only)]
fn only_joins() -> Result<(), Error> {
    Ok(())
}

#[auto_complete]
#[transactional(manual)]
fn two_votes() -> Result<(), Error> {
    Ok(())
}

#[transactional(supported, timeout = "300ms")]
fn may_have_nothing_to_time() -> Result<(), Error> {
    Ok(())
}

fn main() {}
