//! Usage: once-racer URL DRIVER LEVEL KEY CALLERS
//!
//! Makes that many calls with one key, all at once. It says `ran` for each body and `got …` for each
//! answer. A lone caller's body then waits for a line, and fails if that is `fail`.

use futures_util::future::join_all;
use txn_core::{BoxError, Isolation, Scope};
use txn_once::Keys;
use txn_outbox_tests::Driver;

#[tokio::main(worker_threads = 1)]
async fn main() -> Result<(), BoxError> {
    let arguments = Vec::from_iter(std::env::args().skip(1));
    let [url, driver, level, key, callers] = &arguments[..] else {
        return Err("usage: once-racer URL DRIVER LEVEL KEY CALLERS".into());
    };
    let level = match &**level {
        "ReadUncommitted" => Isolation::ReadUncommitted,
        "ReadCommitted" => Isolation::ReadCommitted,
        "RepeatableRead" => Isolation::RepeatableRead,
        "Snapshot" => Isolation::Snapshot,
        _ => Isolation::Serializable,
    };
    let (db, callers) = (
        driver.parse::<Driver>()?.open(url, 5).await,
        callers.parse::<u32>()?,
    );
    let keys = Keys::new("race", &db);
    let call = |caller: u32| {
        let (db, key) = (db.clone(), keys.of(key));
        let value = u64::from(std::process::id()) * 100 + u64::from(caller);
        let body = async move {
            db.run(format!("INSERT INTO applied (n) VALUES ({value})"))
                .await?;
            println!("ran");
            match callers == 1
                && std::io::stdin()
                    .lines()
                    .any(|it| it.is_ok_and(|it| it == "fail"))
            {
                true => Err::<_, BoxError>("told to fail".into()),
                false => Ok(value),
            }
        };
        // Blocking drivers need a thread for each caller.
        let runtime = tokio::runtime::Handle::current();
        tokio::task::spawn_blocking(move || {
            match runtime.block_on(Scope::default().isolation(level).once(key).run_async(body)) {
                Ok(value) => println!("got {value}"),
                Err(error) => println!("got {error}"),
            }
        })
    };
    let calls = Vec::from_iter((0..callers).map(call));
    println!("started");
    Ok(join_all(calls).await.into_iter().try_for_each(|it| it)?)
}
