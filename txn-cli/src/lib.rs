//! `txn`, the program for whoever is on call. `docs/recovery.md` is its manual.

// From the bottom up: `failure`; `arguments`, `config` and `screen`; `database`; `outboxes` and `sessions`;
// `transactions`; and then the commands.
mod arguments;
mod branches;
mod config;
mod database;
mod doctor;
mod failure;
mod messages;
mod outboxes;
mod screen;
mod sessions;
mod status;
mod transactions;

use std::process::ExitCode;

use futures_util::future::join_all;

use crate::arguments::{Arguments, Command};
use crate::database::Database;
use crate::failure::{Failure, Verdict};
use crate::screen::Screen;
use crate::transactions::Subject;

/// Runs the program with this process's arguments.
pub fn main() -> ExitCode {
    let arguments = match Arguments::read() {
        Ok(arguments) => arguments,
        Err(code) => return code,
    };
    let screen = Screen {
        is_json: arguments.json,
        says_yes: arguments.yes,
    };
    txn_core::observer::add_observer(screen);
    let result = tokio::runtime::Runtime::new()
        .map_err(Failure::from)
        .and_then(|runtime| {
            let result = runtime.block_on(run(arguments, screen));
            // A lookup of a host's name cannot be cancelled.
            runtime.shutdown_background();
            result
        });
    match result {
        Ok(Verdict::Well) => ExitCode::SUCCESS,
        Ok(Verdict::NeedsAttention) => ExitCode::FAILURE,
        Err(failure) => {
            screen.fail(&failure);
            failure.exit_code()
        }
    }
}

async fn run(arguments: Arguments, screen: Screen) -> Result<Verdict, Failure> {
    let addresses = config::addresses(&arguments.db, arguments.config.as_deref())?;
    let databases = addresses.iter().map(Database::new);
    let mut databases = databases.collect::<Result<Vec<_>, _>>()?;
    config::check_distinct(databases.iter().map(|it| (&*it.name, it.label())))?;
    join_all(databases.iter_mut().map(Database::reach)).await;
    let (all, only) = (&databases[..], arguments.coordinator.as_deref());
    let subject = Subject { all, only };
    let result = match arguments.command {
        Command::Status { max_wait } => status::show(subject, max_wait, screen).await,
        Command::Doctor => doctor::examine(all, screen).await,
        Command::Branches => branches::list(subject, screen).await,
        Command::Recover => branches::recover(subject, screen).await,
        Command::Resolve { id, commit, .. } => branches::resolve(subject, id, commit, screen).await,
        Command::Forget { id } => branches::forget(subject, id, screen).await,
        Command::Outbox { name, command } => messages::run(all, name, command, screen).await,
    };
    join_all(databases.iter().map(Database::close)).await;
    result
}
