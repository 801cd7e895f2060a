//! The commands and their options.

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::error::{ContextKind, ErrorKind};
use clap::{Args, CommandFactory, Parser, Subcommand, ValueEnum};
use txn_core::TransactionId;
use txn_outbox::{MessageId, State};

const MORE: &str = "\
With no --db, it reads txn.toml from this directory, or else DATABASE_URL. The file looks like this:

  [databases]
  orders = \"postgres://user:password@host/orders\"

It exits 0 if all is well, 1 if something needs attention or failed, and 2 for a wrong call.";

/// Shows and mends what txn has left in your databases.
#[derive(Parser)]
#[command(name = "txn", version, after_help = MORE)]
pub struct Arguments {
    /// A database, under the name that your coordinator gives it. Repeat this for each
    #[arg(long, global = true, value_name = "NAME=URL")]
    pub db: Vec<String>,
    /// A file to read in place of txn.toml
    #[arg(long, global = true, value_name = "FILE", conflicts_with = "db")]
    pub config: Option<PathBuf>,
    /// Only the transactions of the coordinator with this name
    #[arg(long, global = true, value_name = "NAME")]
    pub coordinator: Option<String>,
    /// Print JSON
    #[arg(long, global = true)]
    pub json: bool,
    /// Do not ask before a change
    #[arg(long, short, global = true)]
    pub yes: bool,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Say on one screen whether anything needs attention
    Status {
        /// How long a message may wait before it needs attention
        #[arg(long, value_name = "TIME", default_value = "15m", value_parser = humantime::parse_duration)]
        max_wait: Duration,
    },
    /// Check settings, grants and tables. Run it with the application's own logins
    Doctor,
    /// List unresolved transactions, and the sessions that hold them up
    Branches,
    /// Run one recovery pass
    Recover,
    /// Commit or roll back a transaction whose holder is lost for good
    #[command(group = clap::ArgGroup::new("way").required(true))]
    Resolve {
        /// The transaction, as `branches` shows it
        id: TransactionId,
        /// Commit its branches
        #[arg(long, group = "way")]
        commit: bool,
        /// Roll its branches back
        #[arg(long, group = "way")]
        rollback: bool,
    },
    /// Stop reporting a damaged transaction, once you have repaired its data
    Forget {
        /// The transaction, as `branches` shows it
        id: TransactionId,
    },
    /// Look after an outbox's messages
    Outbox {
        /// Only the outbox with this name
        #[arg(long = "outbox", global = true, value_name = "NAME")]
        name: Option<String>,
        #[command(subcommand)]
        command: OutboxCommand,
    },
}

#[derive(Subcommand)]
pub enum OutboxCommand {
    /// List messages, oldest first
    List {
        /// Which to list
        #[arg(long, value_enum, default_value = "parked")]
        state: Standing,
        /// Stop after this many
        #[arg(long, value_name = "COUNT")]
        limit: Option<usize>,
    },
    /// Show one message, with its headers and body
    Show {
        /// The message, as `list` shows it
        id: MessageId,
    },
    /// Give a parked message a full set of attempts again
    Retry(Target),
    /// Delete a parked or scheduled message, so that those behind it go on
    Discard(Target),
}

#[derive(Args)]
#[group(required = true, multiple = false)]
pub struct Target {
    /// The message, as `list` shows it
    pub id: Option<MessageId>,
    /// Every parked message
    #[arg(long)]
    pub all: bool,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Standing {
    Parked,
    Scheduled,
    New,
    Claimed,
    BackingOff,
}

impl From<Standing> for State {
    fn from(standing: Standing) -> State {
        match standing {
            Standing::Parked => State::Parked,
            Standing::Scheduled => State::Scheduled,
            Standing::New => State::New,
            Standing::Claimed => State::Claimed,
            Standing::BackingOff => State::BackingOff,
        }
    }
}

impl Arguments {
    /// Prints help or a complaint, if that is what comes of them.
    pub fn read() -> Result<Arguments, ExitCode> {
        let is_db = |it: &OsString| it == "--db" || it.as_encoded_bytes().starts_with(b"--db=");
        let given = std::env::args_os().filter(is_db).count();
        let error = match Arguments::try_parse() {
            Ok(arguments) if arguments.db.len() == given => return Ok(arguments),
            // Those after a command would take the place of those before it.
            Ok(_) => Arguments::command().error(
                ErrorKind::ArgumentConflict,
                "put every `--db` before the command",
            ),
            Err(error) if !error.use_stderr() => {
                return Err(error
                    .print()
                    .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS));
            }
            Err(error) => error,
        };
        // The complaint quotes the word at fault, which may be a URL in the wrong place.
        let may_be_secret = |word: String| word.contains(['@', ':']) || word.contains("password");
        match error
            .context()
            .any(|(kind, it)| kind != ContextKind::Usage && may_be_secret(it.to_string()))
        {
            true => {
                eprintln!("error: a URL is in the wrong place; write `txn --db NAME=URL COMMAND`")
            }
            false => eprint!("{error}"),
        }
        Err(ExitCode::from(2))
    }
}
