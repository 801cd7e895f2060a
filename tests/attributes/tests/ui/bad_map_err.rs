use txn_core::{Error, auto_complete, transactional};

fn describe(error: Error) -> String {
    error.to_string()
}

#[transactional(map_err)]
fn missing() -> Result<(), String> {
    Ok(())
}

#[transactional(map_err = "describe")]
fn quoted() -> Result<(), String> {
    Ok(())
}

#[transactional(map_error = describe)]
fn misspelled() -> Result<(), String> {
    Ok(())
}

#[transactional(map_err = describe)]
#[auto_complete(map_err = describe)]
fn twice() -> Result<(), String> {
    Ok(())
}

#[transactional(disabled, map_err = describe)]
fn no_scope() -> Result<(), String> {
    Ok(())
}

#[transactional(map_err = describe)]
fn wrong_output() -> Result<(), u16> {
    Ok(())
}

#[transactional(map_err = u16::MAX)]
async fn not_a_function() -> Result<(), u16> {
    Ok(())
}

fn main() {}
