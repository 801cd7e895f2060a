//! A network that can be watched and broken.

mod link;
mod traffic;

use std::collections::VecDeque;
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use self::link::Link;
use self::traffic::{Fault, Traffic};
use crate::url::Url;

/// A TCP proxy in front of a server on loopback. Dropping it closes every connection.
///
/// It knows no protocol. A fault fires once, on whichever connection next sends its text, matched
/// by case. The text of a prepared statement is sent when it is prepared, not when it is executed.
#[derive(Debug)]
pub struct Proxy {
    url: String,
    address: SocketAddr,
    shared: Arc<Shared>,
    acceptor: Option<JoinHandle<()>>,
}

#[derive(Debug, Default)]
struct Shared {
    traffic: Arc<Mutex<Traffic>>,
    links: Mutex<Vec<Weak<Link>>>,
    targets: Mutex<VecDeque<SocketAddr>>,
    silent: AtomicBool,
    turns_away: AtomicBool,
    stopped: AtomicBool,
}

impl Proxy {
    /// Starts a proxy for the server at `url`. Panics if that is not on loopback.
    #[track_caller]
    pub fn start(url: &str) -> Proxy {
        Proxy::balancing(&[url])
    }

    /// Starts a proxy that hands each new connection to the next of `urls` in turn, beginning with
    /// the first, whose user and database its own URL has.
    #[track_caller]
    pub fn balancing(urls: &[impl AsRef<str>]) -> Proxy {
        let url = Url::parse(urls.first().expect("a proxy needs a server").as_ref());
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).expect("a free loopback port");
        let address = listener.local_addr().unwrap();
        let shared = Arc::new(Shared {
            targets: Mutex::new(urls.iter().map(|url| target(url.as_ref())).collect()),
            ..Shared::default()
        });
        Proxy {
            url: url.in_clear_at(&address.to_string()),
            address,
            shared: shared.clone(),
            acceptor: Some(thread::spawn(move || shared.accept(&listener))),
        }
    }

    /// The server's URL by way of the proxy, with TLS off so that the text can be seen.
    pub fn url(&self) -> String {
        self.url.clone()
    }

    /// Sends new connections to the server at `url` alone, as a failover address does. Open ones
    /// stay where they are.
    #[track_caller]
    pub fn retarget(&self, url: &str) {
        let targets = [target(url)].into();
        *self.shared.targets.lock().unwrap() = targets;
    }

    /// How often a client spoke first or after an answer, summed over connections.
    pub fn round_trips(&self) -> usize {
        self.traffic().round_trips
    }

    /// How many connections were accepted so far.
    pub fn connections(&self) -> usize {
        self.traffic().connections
    }

    /// All that clients sent, forwarded or not, as lossy text.
    pub fn sent(&self) -> String {
        String::from_utf8_lossy(&self.traffic().sent).into_owned()
    }

    /// Closes both sides of every open connection. New ones are still accepted.
    pub fn cut_all(&self) {
        let links = self.shared.links.lock().unwrap();
        for link in links.iter().filter_map(Weak::upgrade) {
            link.cut();
        }
    }

    /// Silences the network: open connections carry nothing more in either direction, and nor do
    /// those accepted before [`resume`](Self::resume). A server's side closes when its client's does.
    pub fn stall_all(&self) {
        let links = self.shared.links.lock().unwrap();
        self.shared.silent.store(true, Ordering::SeqCst);
        for link in links.iter().filter_map(Weak::upgrade) {
            link.stall();
        }
    }

    /// Lets new connections work again. Stalled ones have lost data, so they stay silent.
    pub fn resume(&self) {
        self.shared.silent.store(false, Ordering::SeqCst);
    }

    /// Closes both sides instead of forwarding the next message that contains `text`.
    pub fn cut_before(&self, text: &str) {
        self.traffic().arm(Fault::CutBefore, text);
    }

    /// Forwards the next message that contains `text`, then closes both sides in place of the
    /// server's answer.
    pub fn cut_after(&self, text: &str) {
        self.traffic().arm(Fault::CutAfter, text);
    }

    /// Forwards the next message that contains `text`, then nothing more on that connection in
    /// either direction. The server's side closes when the client's does.
    pub fn stall_after(&self, text: &str) {
        self.traffic().arm(Fault::StallAfter, text);
    }

    /// Forwards the next message that contains `text`, then no answer on that connection. Either
    /// side closes when the other does.
    pub fn mute_after(&self, text: &str) {
        self.traffic().arm(Fault::MuteAfter, text);
    }

    /// Makes a syntax error of `text` in every message from now on, as if the server lacked it.
    pub fn garble(&self, text: &str) {
        self.traffic().garbled = Some(text.to_owned());
    }

    /// Holds back the next message that contains `text`.
    pub fn delay(&self, text: &str, time: Duration) {
        self.traffic().delayed = Some((text.to_owned(), time));
    }

    /// While on, it hangs up on every client, as a balancer does whose server is down.
    pub fn turn_away(&self, is_on: bool) {
        self.shared.turns_away.store(is_on, Ordering::SeqCst);
        if is_on {
            self.cut_all();
        }
    }

    fn traffic(&self) -> MutexGuard<'_, Traffic> {
        self.shared.traffic.lock().unwrap()
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.shared.stopped.store(true, Ordering::SeqCst);
        // Only a connection wakes `accept`.
        if let (Ok(_), Some(acceptor)) = (TcpStream::connect(self.address), self.acceptor.take()) {
            let _ = acceptor.join();
        }
        self.cut_all();
    }
}

impl Shared {
    fn next_target(&self) -> SocketAddr {
        let mut targets = self.targets.lock().unwrap();
        let next = targets[0];
        targets.rotate_left(1);
        next
    }

    fn accept(&self, listener: &TcpListener) {
        for client in listener.incoming() {
            if self.stopped.load(Ordering::SeqCst) {
                return;
            }
            let Ok(client) = client else { continue };
            let mut links = self.links.lock().unwrap();
            self.traffic.lock().unwrap().connections += 1;
            // While the server is down, its clients are hung up on.
            if !self.turns_away.load(Ordering::SeqCst)
                && let Ok(link) = Link::connect(client, self.next_target())
            {
                if self.silent.load(Ordering::SeqCst) {
                    link.stall();
                }
                links.retain(|link| link.strong_count() > 0);
                links.push(Arc::downgrade(&link));
                link.start(self.traffic.clone());
            }
        }
    }
}

#[track_caller]
fn target(url: &str) -> SocketAddr {
    Url::parse(url)
        .loopback()
        .expect("the proxy only serves a URL whose host and port are on loopback")
}
