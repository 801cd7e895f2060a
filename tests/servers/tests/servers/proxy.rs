use std::io::{ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::Duration;

use txn_test_servers::Proxy;

/// A proxy in front of an echo server that the test steps by hand.
struct Rig {
    proxy: Proxy,
    listener: TcpListener,
}

/// Both ends of one connection.
struct Ends {
    client: TcpStream,
    server: TcpStream,
}

impl Rig {
    fn new() -> Rig {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let proxy = Proxy::start(&format!("postgres://{}/", listener.local_addr().unwrap()));
        Rig { proxy, listener }
    }

    fn connect(&self) -> Ends {
        let client = dial(&self.proxy);
        let server = patient(self.listener.accept().unwrap().0);
        Ends { client, server }
    }
}

impl Ends {
    fn request(&mut self, text: &str) {
        pass(&mut self.client, &mut self.server, text);
    }

    fn echo(&mut self, text: &str) {
        self.request(text);
        pass(&mut self.server, &mut self.client, text);
    }

    fn is_closed(&mut self) -> bool {
        is_closed(&mut self.client) && is_closed(&mut self.server)
    }
}

fn dial(proxy: &Proxy) -> TcpStream {
    patient(TcpStream::connect(proxy.url().split('/').nth(2).unwrap()).unwrap())
}

fn patient(stream: TcpStream) -> TcpStream {
    stream
        .set_read_timeout(Some(Duration::from_secs(30)))
        .unwrap();
    stream
}

fn pass(from: &mut TcpStream, to: &mut TcpStream, text: &str) {
    from.write_all(text.as_bytes()).unwrap();
    let mut received = vec![0; text.len()];
    to.read_exact(&mut received).unwrap();
    assert_eq!(received, text.as_bytes());
}

/// Closed with nothing left to read.
fn is_closed(stream: &mut TcpStream) -> bool {
    matches!(stream.read(&mut [0]), Ok(0))
}

fn is_silent(stream: &mut TcpStream) -> bool {
    stream
        .set_read_timeout(Some(Duration::from_millis(200)))
        .unwrap();
    let kind = stream.read(&mut [0]).map_err(|error| error.kind());
    matches!(kind, Err(ErrorKind::WouldBlock | ErrorKind::TimedOut))
}

#[test]
fn turns_and_connections_are_counted() {
    let rig = Rig::new();
    let (mut first, mut second) = (rig.connect(), rig.connect());
    first.echo("one ");
    first.request("two, ");
    first.echo("in parts ");
    pass(&mut second.server, &mut second.client, "a greeting");
    second.echo("three");

    assert_eq!(rig.proxy.round_trips(), 3);
    assert_eq!(rig.proxy.connections(), 2);
    assert_eq!(rig.proxy.sent(), "one two, in parts three");
}

#[test]
fn cut_before_keeps_the_message_from_the_server_once() {
    let rig = Rig::new();
    let mut ends = rig.connect();
    rig.proxy.cut_before("COMMIT");
    ends.echo("BEGIN");
    ends.client.write_all(b"COMMIT;").unwrap();

    assert!(ends.is_closed());
    rig.connect().echo("COMMIT;");
}

#[test]
fn cut_after_waits_for_the_answer_and_drops_it_once() {
    let rig = Rig::new();
    let mut ends = rig.connect();
    rig.proxy.cut_after("COMMIT");
    ends.request("COMMIT");
    assert!(is_silent(&mut ends.server));
    ends.server.write_all(b"done").unwrap();

    assert!(ends.is_closed());
    rig.connect().echo("COMMIT");
}

#[test]
fn text_is_found_across_packets_but_not_across_turns() {
    let rig = Rig::new();
    let mut ends = rig.connect();
    rig.proxy.cut_before("COMMIT");
    ends.echo("COM");
    ends.echo("MIT");
    ends.request("COM");
    ends.client.write_all(b"MIT").unwrap();

    assert!(ends.is_closed());
}

#[test]
fn a_stalled_connection_carries_nothing_but_the_clients_close() {
    let rig = Rig::new();
    let mut ends = rig.connect();
    rig.proxy.stall_after("COMMIT");
    ends.request("COMMIT");
    ends.server.write_all(b"done").unwrap();
    ends.client.write_all(b"hello?").unwrap();

    assert!(is_silent(&mut ends.client));
    rig.connect().echo("COMMIT");
    drop(ends.client);
    assert!(is_closed(&mut ends.server));
}

#[test]
fn a_stalled_connection_hides_the_servers_close() {
    let rig = Rig::new();
    let mut ends = rig.connect();
    rig.proxy.stall_after("COMMIT");
    ends.request("COMMIT");
    drop(ends.server);

    assert!(is_silent(&mut ends.client));
}

#[test]
fn cut_all_closes_open_connections_and_allows_new_ones() {
    let rig = Rig::new();
    let (mut first, mut second) = (rig.connect(), rig.connect());
    rig.proxy.cut_all();

    assert!(first.is_closed() && second.is_closed());
    rig.connect().echo("again");
}

#[test]
fn the_servers_close_reaches_the_client() {
    let rig = Rig::new();
    let mut ends = rig.connect();
    drop(ends.server);

    assert!(is_closed(&mut ends.client));
}

#[test]
fn dropping_the_proxy_closes_its_connections() {
    let rig = Rig::new();
    let mut ends = rig.connect();
    drop(rig.proxy);

    assert!(ends.is_closed());
}

#[test]
fn the_url_keeps_all_but_the_address_and_tls() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    for (scheme, tls_off) in [
        ("postgres", "sslmode=disable"),
        ("mysql", "ssl-mode=disabled"),
    ] {
        let url = Proxy::start(&format!("{scheme}://a:b@{address}/d?sslmode=require&x=1")).url();

        assert!(
            url.starts_with(&format!("{scheme}://a:b@127.0.0.1:")),
            "{url}"
        );
        assert!(url.ends_with(&format!("/d?x=1&{tls_off}")), "{url}");
        assert!(!url.contains(&address), "{url}");
    }
}

#[test]
fn a_balancer_takes_its_servers_in_turn_until_it_is_retargeted() {
    let listeners = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    let urls = [0, 1].map(|n| format!("postgres://{}/", listeners[n].local_addr().unwrap()));
    let proxy = Proxy::balancing(&urls);
    let reach = |server: usize| {
        let client = dial(&proxy);
        let server = patient(listeners[server].accept().unwrap().0);
        let mut ends = Ends { client, server };
        ends.echo("hello");
        ends
    };
    let [mut first, ..] = [0, 1, 0, 1].map(reach);

    proxy.retarget(&urls[1]);

    let _later = [1, 1].map(reach);
    first.echo("still here");
}

#[test]
fn a_silent_network_carries_nothing_on_old_or_new_connections() {
    let rig = Rig::new();
    let mut old = rig.connect();
    old.echo("hello");

    rig.proxy.stall_all();
    let new = rig.connect();

    for mut ends in [old, new] {
        ends.client.write_all(b"lost").unwrap();
        ends.server.write_all(b"lost").unwrap();
        let moment = Some(Duration::from_millis(200));
        for mut stream in [&ends.client, &ends.server] {
            stream.set_read_timeout(moment).unwrap();
            let silence = stream.read(&mut [0]).unwrap_err().kind();
            assert!(matches!(
                silence,
                ErrorKind::WouldBlock | ErrorKind::TimedOut
            ));
        }
    }
    rig.proxy.resume();
    rig.connect().echo("back");
}
