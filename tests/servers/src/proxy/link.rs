//! One client's connection through the proxy, with a thread for each direction.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;

use super::traffic::{Fault, Traffic};

const BUFFER: usize = 64 * 1024;

#[derive(Debug)]
pub(super) struct Link {
    client: TcpStream,
    server: TcpStream,
    state: Mutex<State>,
}

#[derive(Debug, Default)]
struct State {
    /// What the client has sent since the server last spoke.
    turn: Vec<u8>,
    fault: Option<Fault>,
}

impl Link {
    pub(super) fn connect(client: TcpStream, target: SocketAddr) -> io::Result<Arc<Link>> {
        let server = TcpStream::connect(target)?;
        client.set_nodelay(true)?;
        server.set_nodelay(true)?;
        Ok(Arc::new(Link {
            client,
            server,
            state: Mutex::default(),
        }))
    }

    pub(super) fn start(self: Arc<Link>, traffic: Arc<Mutex<Traffic>>) {
        let link = self.clone();
        thread::spawn(move || link.carry_requests(&traffic));
        thread::spawn(move || self.carry_answers());
    }

    pub(super) fn stall(&self) {
        self.state.lock().unwrap().fault = Some(Fault::StallAfter);
    }

    pub(super) fn cut(&self) {
        // Either side may have gone already.
        let _ = self.server.shutdown(Shutdown::Both);
        let _ = self.client.shutdown(Shutdown::Both);
    }

    fn carry_requests(&self, traffic: &Mutex<Traffic>) {
        let mut buffer = vec![0; BUFFER];
        while let Some(bytes) = receive(&self.client, &mut buffer) {
            let mut state = self.state.lock().unwrap();
            if state.fault == Some(Fault::StallAfter) {
                traffic.lock().unwrap().sent.extend(bytes);
                continue;
            }
            // Set before forwarding, or the answer could slip through.
            let fault = traffic.lock().unwrap().record(&mut state.turn, bytes);
            state.fault = fault.or(state.fault);
            drop(state);
            let (bytes, delay) = traffic.lock().unwrap().distort(bytes);
            thread::sleep(delay);
            if fault == Some(Fault::CutBefore) || (&self.server).write_all(&bytes).is_err() {
                break;
            }
        }
        self.cut();
    }

    fn carry_answers(&self) {
        let mut buffer = vec![0; BUFFER];
        while let Some(bytes) = receive(&self.server, &mut buffer) {
            let mut state = self.state.lock().unwrap();
            state.turn.clear();
            match state.fault {
                Some(Fault::StallAfter | Fault::MuteAfter) => continue,
                Some(Fault::CutBefore | Fault::CutAfter) => break,
                None => drop(state),
            }
            if (&self.client).write_all(bytes).is_err() {
                break;
            }
        }
        // A black hole swallows the server's goodbye too.
        if self.state.lock().unwrap().fault != Some(Fault::StallAfter) {
            self.cut();
        }
    }
}

/// `None` once the stream is closed or broken.
fn receive<'a>(mut stream: &TcpStream, buffer: &'a mut [u8]) -> Option<&'a [u8]> {
    loop {
        match stream.read(buffer) {
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Ok(0) | Err(_) => return None,
            Ok(length) => return Some(&buffer[..length]),
        }
    }
}
