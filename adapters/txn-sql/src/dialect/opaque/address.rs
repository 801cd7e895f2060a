//! The server and database that a connection string names, without its password.

use crate::dialect::kind::Dialect;

/// The [`location`](crate::About::location) and the [`name`](crate::About::name) in a server's
/// URL, or in libpq's `key=value` form.
pub fn address(dialect: Dialect, url: &str) -> (String, Option<String>) {
    let default_port = match dialect {
        Dialect::MySql => "3306",
        _ => "5432",
    };
    let (mut host, mut port, mut name, mut socket) = ("localhost", default_port, "", None);
    let is_url = |(scheme, _): &(&str, &str)| scheme.chars().all(char::is_alphabetic);
    let pairs: Vec<&str> = match url.split_once("://").filter(is_url) {
        Some((_, rest)) => {
            let authority = rest.split('/').next().unwrap_or_default();
            let rest = &rest[authority.rfind('@').map_or(0, |at| at + 1)..];
            let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
            let (address, path) = rest.split_once('/').unwrap_or((rest, ""));
            name = path;
            match address.rsplit_once(':') {
                Some(both) if !address.ends_with(']') => (host, port) = both,
                _ if address.is_empty() => {}
                _ => host = address,
            }
            query.split('&').collect()
        }
        None => words(url),
    };
    for (key, value) in pairs.into_iter().filter_map(|pair| pair.split_once('=')) {
        let value = value.trim_matches('\'');
        match key {
            "host" | "hostaddr" => host = value,
            "port" => port = value,
            "dbname" => name = value,
            "unix_socket" | "socket" => socket = Some(value.to_owned()),
            _ => {}
        }
    }
    let location = socket.unwrap_or_else(|| format!("{host}:{port}"));
    (location, (!name.is_empty()).then(|| name.to_owned()))
}

/// Splits at white space that is neither quoted nor escaped.
fn words(text: &str) -> Vec<&str> {
    let (mut quoted, mut escaped) = (false, false);
    let is_gap = |c: char| {
        let is_literal = std::mem::take(&mut escaped);
        escaped = !is_literal && c == '\\';
        quoted ^= !is_literal && c == '\'';
        !is_literal && !quoted && c.is_whitespace()
    };
    text.split(is_gap).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_server_and_the_database_are_found_and_the_password_is_not() {
        for (url, address, name) in [
            ("postgres://me:s?c@ret@db:7/shop?a=b", "db:7", Some("shop")),
            ("postgres://[::1]", "[::1]:5432", None),
            ("postgres:///shop?host=/run", "/run:5432", Some("shop")),
            ("mysql://me@db/shop?unix_socket=/s", "/s", Some("shop")),
            (r"host=db password='a\' host=x://' port=7", "db:7", None),
        ] {
            let found = super::address(super::Dialect::Postgres, url);
            assert_eq!((&*found.0, found.1.as_deref()), (address, name));
        }
    }
}
