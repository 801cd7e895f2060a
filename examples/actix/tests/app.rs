//! The server on a loopback port, and a client on a bare socket.

use std::net::{SocketAddr, TcpListener};

use actix_web::dev::ServerHandle;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::soon;
use crate::{Db, handlers};

pub struct App {
    address: SocketAddr,
    server: ServerHandle,
}

impl App {
    pub fn start(db: Db) -> App {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        let running = handlers::serve(listener, db).unwrap();
        let server = running.handle();
        tokio::spawn(running);
        App { address, server }
    }

    pub async fn stop(self) {
        soon(self.server.stop(false)).await;
    }

    pub async fn subscribe(&self, email: &str) -> u16 {
        self.post("/subscribers", "", email).await.0
    }

    pub async fn publish(&self, key: &str, text: &str) -> (u16, String) {
        let header = format!("Idempotency-Key: {key}\r\n");
        self.post("/issues", &header, text).await
    }

    pub async fn post(&self, path: &str, headers: &str, body: &str) -> (u16, String) {
        let (address, length) = (self.address, body.len());
        let request = format!(
            "POST {path} HTTP/1.1\r\nHost: {address}\r\nConnection: close\r\n\
             Content-Length: {length}\r\n{headers}\r\n{body}"
        );
        let mut stream = TcpStream::connect(address).await.unwrap();
        stream.write_all(request.as_bytes()).await.unwrap();
        let mut response = String::new();
        soon(stream.read_to_string(&mut response)).await.unwrap();
        let (head, body) = response.split_once("\r\n\r\n").expect("a response");
        let status = head.split(' ').nth(1).unwrap().parse().unwrap();
        (status, body.to_owned())
    }
}
