//! Help for testing code that uses transactions. See also [`#[txn_core::test]`](macro@crate::test).

// This layer owns the recording factory and the frame of a sandbox. Nothing below names it.
mod recording;
pub(crate) mod sandbox;

pub use recording::{Outcome, RecordedScope, RecordingScopes};
pub use sandbox::{Sandbox, sandbox, sandbox_async};
