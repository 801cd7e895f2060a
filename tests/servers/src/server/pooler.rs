//! PgBouncer in front of a PostgreSQL server.

use std::process::Command;
use std::{fmt, fs};

use super::port::Port;
use super::sandbox::Sandbox;
use super::{ATTEMPTS, programs};
use crate::url::Url;

/// A throwaway PgBouncer in transaction mode, on a loopback port. It is stopped on drop.
///
/// It serves every database of its server, for the login of the URL that it was started with. It
/// keeps server connections open, so drop a database `WITH (FORCE)`.
///
/// Before 1.21 (Debian 12 has 1.18), PgBouncer does not follow prepared statements from one server
/// connection to the next, so a client must not name any:
///
/// - With sqlx, connect to [`sqlx_url`](Self::sqlx_url). Outside a transaction only plain text
///   (`raw_sql`) is safe, because sqlx prepares and executes in two round trips.
/// - With Diesel, connect to [`url`](Self::url), and call
///   `set_prepared_statement_cache_size(CacheSize::Disabled)` on each connection.
pub struct Pooler {
    url: String,
    port: Port,
    _sandbox: Sandbox,
}

impl Pooler {
    /// Starts a pooler with `size` server connections for each database of the server at `url`.
    /// Panics if that is not on loopback.
    #[track_caller]
    pub fn start(url: &str, size: usize) -> Pooler {
        Pooler::start_with(url, size, &[])
    }

    /// Like [`start`](Self::start), with more of PgBouncer's settings.
    #[track_caller]
    pub fn start_with(url: &str, size: usize, settings: &[(&str, &str)]) -> Pooler {
        let more: String = (settings.iter())
            .map(|(name, value)| format!("{name} = {value}\n"))
            .collect();
        let url = Url::parse(url);
        assert!(url.is_postgres(), "PgBouncer only serves PostgreSQL");
        let target = url
            .loopback()
            .expect("the pooler only serves a URL whose host and port are on loopback");
        let (host, target_port) = (target.ip(), target.port());
        let (user, password) = url.login();

        let mut sandbox = Sandbox::new();
        write(&sandbox, "users", &format!("\"{user}\" \"{password}\"\n"));
        for _ in 0..ATTEMPTS {
            let port = Port::claim();
            let number = port.number;
            let settings = format!(
                "[databases]\n\
                 * = host={host} port={target_port}\n\
                 [pgbouncer]\n\
                 listen_addr = 127.0.0.1\n\
                 listen_port = {number}\n\
                 unix_socket_dir =\n\
                 auth_type = trust\n\
                 auth_file = users\n\
                 pool_mode = transaction\n\
                 default_pool_size = {size}\n\
                 max_client_conn = 400\n\
                 ignore_startup_parameters = extra_float_digits\n\
                 log_connections = 0\n\
                 log_disconnections = 0\n\
                 {more}"
            );
            write(&sandbox, "pgbouncer.ini", &settings);
            sandbox.spawn(Command::new(programs::find("pgbouncer")).arg("pgbouncer.ini"));
            if sandbox.wait_until(|sandbox| sandbox.log().contains("process up")) {
                return Pooler {
                    url: url.in_clear_at(&format!("127.0.0.1:{number}")),
                    port,
                    _sandbox: sandbox,
                };
            }
            if !sandbox.log().contains(" in use") {
                break;
            }
        }
        panic!("PgBouncer did not start:\n{}", sandbox.log());
    }

    /// The server's URL by way of the pooler.
    pub fn url(&self) -> String {
        self.url.clone()
    }

    /// [`url`](Self::url) with sqlx's statement cache off, an option that libpq would refuse.
    pub fn sqlx_url(&self) -> String {
        format!("{}&statement-cache-capacity=0", self.url)
    }

    /// The port on 127.0.0.1.
    pub fn port(&self) -> u16 {
        self.port.number
    }
}

impl fmt::Debug for Pooler {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Pooler").field(&self.url).finish()
    }
}

fn write(sandbox: &Sandbox, name: &str, text: &str) {
    let path = sandbox.directory().join(name);
    fs::write(&path, text).expect("the pooler's directory should be writable");
    sandbox.hand_over(&path);
}
