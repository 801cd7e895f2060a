//! Work that must follow a commit even if the process dies: an email, a payment capture, a message
//! to a broker.
//!
//! [`Outbox::send`] stores a message in the caller's transaction. A [`Relay`] then runs its handler
//! in a transaction that also removes it. So the handler's database work happens exactly once, and
//! its other effects at least once.
//!
//! ```
//! use txn_core::{BoxError, Scope};
//! use txn_outbox::{Message, Outbox};
//!
//! #[derive(serde::Serialize, serde::Deserialize)]
//! struct Placed { order: i64 }
//!
//! impl Message for Placed {
//!     const NAME: &'static str = "placed";
//! }
//!
//! let db = txn_rusqlite::Db::open(":memory:")?;
//! let outbox = Outbox::new("shop", &db);
//! let (mailer, mail) = std::sync::mpsc::channel();
//! let relay = outbox.relay().on(move |placed: Placed| mailer.send(placed.order)).start().wait()?;
//!
//! Scope::default().run(|| outbox.send(&Placed { order: 7 }))?;
//! assert_eq!(mail.recv()?, 7);
//! relay.shutdown().wait()?;
//! # Ok::<(), BoxError>(())
//! ```

// From the bottom up: `bell` and `id`, then `message`, `trace`, `table`, `outbox` and `relay`.
mod bell;
mod id;
mod message;
mod outbox;
mod relay;
mod table;
#[cfg(feature = "opentelemetry")]
mod trace;

pub use id::MessageId;
pub use message::{Delivery, Headers, Message};
pub use outbox::Outbox;
pub use relay::{Relay, RelayBuilder};
pub use table::{Backlog, Entry, State};
pub use txn_sql::library::Call;
