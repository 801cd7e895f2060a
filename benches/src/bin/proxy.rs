//! `bench-proxy PORT MICROSECONDS` forwards to a port on loopback, and holds back what clients send
//! for that long. It prints its own port, and runs until its input is closed.
//!
//! A program of its own, so that its CPU time is not counted as the client's.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

/// Per connection. Beyond it, the client has to wait.
const MOST_PACKETS_HELD: usize = 64;

fn main() -> io::Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [port, microseconds] = &arguments[..] else {
        panic!("usage: bench-proxy PORT MICROSECONDS");
    };
    let port: u16 = port.parse().expect("a port");
    let pause = Duration::from_micros(microseconds.parse().expect("a number of microseconds"));

    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    println!("{}", listener.local_addr()?.port());
    thread::spawn(move || {
        for client in listener.incoming().flatten() {
            thread::spawn(move || serve(&client, port, pause));
        }
    });
    io::copy(&mut io::stdin(), &mut io::sink()).map(drop)
}

fn serve(client: &TcpStream, port: u16, pause: Duration) -> io::Result<()> {
    let server = &TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    // A queue, so that packets which are sent together wait together, as on a long wire.
    let (hold, held) = mpsc::sync_channel(MOST_PACKETS_HELD);
    thread::scope(|threads| {
        threads.spawn(move || {
            each_packet(client, |it| {
                hold.send((Instant::now(), it.to_vec())).is_ok()
            });
        });
        threads.spawn(move || {
            each_packet(server, |it| { client }.write_all(it).is_ok());
            client.shutdown(Shutdown::Both)
        });
        let _ = held.into_iter().try_for_each(|(arrived, packet)| {
            thread::sleep(pause.saturating_sub(arrived.elapsed()));
            { server }.write_all(&packet)
        });
        server.shutdown(Shutdown::Both)
    })
}

/// Ends with the stream, or when `forward` fails.
fn each_packet(mut stream: &TcpStream, mut forward: impl FnMut(&[u8]) -> bool) {
    let mut buffer = [0; 16 << 10];
    while let Ok(length @ 1..) = stream.read(&mut buffer)
        && forward(&buffer[..length])
    {}
}
