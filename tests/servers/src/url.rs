//! Just enough of database URLs to swap their parts.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

/// `url`, with `name` as its database.
pub fn with_database(url: &str, name: &str) -> String {
    let mut url = Url::parse(url);
    url.database = name;
    url.to_string()
}

pub(crate) struct Url<'a> {
    scheme: &'a str,
    /// With its `@`, or empty.
    user: &'a str,
    address: &'a str,
    database: &'a str,
    parameters: Vec<&'a str>,
}

impl<'a> Url<'a> {
    pub(crate) fn parse(url: &'a str) -> Url<'a> {
        let (scheme, rest) = url.split_once("://").expect("a URL starts with scheme://");
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (authority, database) = rest.split_once('/').unwrap_or((rest, ""));
        let (user, address) = authority.split_at(authority.rfind('@').map_or(0, |at| at + 1));
        let parameters = query.split('&').filter(|pair| !pair.is_empty()).collect();
        Url {
            scheme,
            user,
            address,
            database,
            parameters,
        }
    }

    /// Where the URL leads, if that is plainly a loopback port. No name is looked up.
    pub(crate) fn loopback(&self) -> Option<SocketAddr> {
        let redirects = |pair| matches!(key(pair), "host" | "hostaddr" | "port" | "socket");
        if self.parameters.iter().copied().any(redirects) {
            return None;
        }
        let (host, port) = match self.address.rsplit_once(':') {
            Some((host, port)) if !port.ends_with(']') => (host, port.parse().ok()?),
            _ if self.is_postgres() => (self.address, 5432),
            _ => (self.address, 3306),
        };
        let ip: IpAddr = match host {
            "localhost" => Ipv4Addr::LOCALHOST.into(),
            _ => host.trim_matches(['[', ']']).parse().ok()?,
        };
        ip.is_loopback().then_some(SocketAddr::new(ip, port))
    }

    /// The same user and database at another address, without TLS.
    pub(crate) fn in_clear_at(mut self, address: &'a str) -> String {
        self.address = address;
        self.parameters.retain(|pair| !key(pair).starts_with("ssl"));
        self.parameters.push(match self.is_postgres() {
            true => "sslmode=disable",
            false => "ssl-mode=disabled",
        });
        self.to_string()
    }

    /// The same place for another `user`, written with its `@`.
    pub(crate) fn as_login(&self, user: &str) -> String {
        let parameters = self.parameters.clone();
        Url {
            user,
            parameters,
            ..*self
        }
        .to_string()
    }

    /// The user and the password, as they are written.
    pub(crate) fn login(&self) -> (&'a str, &'a str) {
        let login = self.user.trim_end_matches('@');
        login.split_once(':').unwrap_or((login, ""))
    }

    pub(crate) fn database(&self) -> &'a str {
        self.database
    }

    pub(crate) fn is_postgres(&self) -> bool {
        self.scheme.starts_with("postgres")
    }
}

fn key(pair: &str) -> &str {
    pair.split_once('=').map_or(pair, |(key, _)| key)
}

impl fmt::Display for Url<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Url {
            scheme,
            user,
            address,
            database,
            parameters,
        } = self;
        write!(f, "{scheme}://{user}{address}/{database}")?;
        if !parameters.is_empty() {
            write!(f, "?{}", parameters.join("&"))?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_loopback_addresses_are_targets() {
        for (url, expected) in [
            ("postgres://a:b@127.0.0.1:7/d", Some("127.0.0.1:7")),
            ("postgresql://localhost", Some("127.0.0.1:5432")),
            ("mysql://root@[::1]/d", Some("[::1]:3306")),
            ("mysql://root@[::1]:7/d", Some("[::1]:7")),
            ("postgres://192.0.2.1/d", None),
            ("postgres://localhost@db.invalid/d", None),
            ("postgres://localhost/d?host=db.invalid", None),
            ("postgres:///d", None),
        ] {
            let found = Url::parse(url).loopback().map(|found| found.to_string());
            assert_eq!(found.as_deref(), expected, "{url}");
        }
    }
}
