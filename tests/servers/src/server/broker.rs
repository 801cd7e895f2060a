//! A NATS server with JetStream.

use std::fmt;
use std::process::Command;

use super::port::Port;
use super::programs;
use super::sandbox::Sandbox;

/// A throwaway NATS server on a loopback port. It is stopped on drop.
pub struct Broker {
    port: Port,
    _sandbox: Sandbox,
}

impl Broker {
    /// Starts one with JetStream on.
    pub fn start() -> Broker {
        let (mut sandbox, port) = (Sandbox::new(), Port::claim());
        let mut command = Command::new(programs::find("nats-server"));
        command.args(["--jetstream", "--store_dir", "data", "--addr", "127.0.0.1"]);
        sandbox.spawn(command.args(["--port", &port.number.to_string()]));
        let is_ready = sandbox.wait_until(|it| it.log().contains("Server is ready"));
        assert!(is_ready, "NATS did not start:\n{}", sandbox.log());
        Broker {
            port,
            _sandbox: sandbox,
        }
    }

    /// Where it listens.
    pub fn url(&self) -> String {
        format!("nats://127.0.0.1:{}", self.port.number)
    }
}

impl fmt::Debug for Broker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Broker").field(&self.url()).finish()
    }
}
