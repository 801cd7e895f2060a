//! Running `bench-proxy` in front of a server.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use crate::programs::beside_this;

pub struct Proxy {
    /// The server's URL by way of the proxy.
    pub url: String,
    process: Child,
}

impl Proxy {
    pub fn start(url: &str, pause: Duration) -> Proxy {
        let (login, rest) = url.split_once("127.0.0.1:").expect("a server on loopback");
        let (port, database) = rest.split_once('/').expect("a database");
        let mut process = Command::new(beside_this("bench-proxy"))
            .args([port, &pause.as_micros().to_string()])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let mut lines = BufReader::new(process.stdout.take().unwrap()).lines();
        let port = lines.next().expect("the proxy's port").unwrap();
        let url = format!("{login}127.0.0.1:{port}/{database}");
        Proxy { url, process }
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        // Waiting closes its input, its cue to stop.
        let _ = self.process.wait();
    }
}
