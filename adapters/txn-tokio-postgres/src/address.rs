//! Which server and database a pool leads to.
//!
//! deadpool-postgres shows a pool's configuration only through `Debug`, so it is read from there.

use deadpool_postgres::Manager;
use txn_sql::{About, Dialect};

pub(crate) fn about(manager: &Manager) -> About {
    // Under a name of its own, the pool is at least never taken for another.
    let unknown = || (format!("the server of pool {manager:p}"), None);
    let (server, database) = read(&format!("{manager:?}")).unwrap_or_else(unknown);
    About::new(Dialect::Postgres, server, database)
}

fn read(text: &str) -> Option<(String, Option<String>)> {
    let (_, config) = text.split_once("pg_config: Config {")?;
    let field = |name| values_of(config, name);
    let hosts = Some(field(" host: ")?).filter(|it| !it.is_empty());
    let (hosts, ports) = (hosts.or_else(|| field(" hostaddr: "))?, field(" port: ")?);
    let port = |at| ports.get(at).or(ports.first()).unwrap_or(&"5432");
    let servers = (hosts.iter().enumerate()).map(|(at, host)| format!("{host}:{}", port(at)));
    let name = |name| field(name)?.pop();
    let database = name(" dbname: ").or_else(|| name(" user: "));
    let location = Vec::from_iter(servers).join(",");
    Some((location, database.map(str::to_owned)))
}

/// The strings, numbers and addresses in a field that is an `Option` or a list.
fn values_of<'a>(config: &'a str, name: &str) -> Option<Vec<&'a str>> {
    let mut pieces = split_at_quotes(config).into_iter();
    let first = pieces.find_map(|(outside, quoted)| Some((outside.split_once(name)?.1, quoted)))?;
    let (closing, mut values) = (if first.0.starts_with('[') { ']' } else { ',' }, Vec::new());
    for (outside, quoted) in [first].into_iter().chain(pieces) {
        let Some((last, _)) = outside.split_once(closing) else {
            values.push(quoted);
            continue;
        };
        let bare = last.strip_prefix('[').unwrap_or_default().split(", ");
        values.extend(bare.filter(|it| !it.is_empty()));
        return Some(values);
    }
    None
}

/// Each stretch of `text` that is outside quotes, with the quoted string that follows it.
fn split_at_quotes(mut text: &str) -> Vec<(&str, &str)> {
    let mut pieces = Vec::new();
    while let Some((outside, rest)) = text.split_once('"') {
        let mut is_escaped = false;
        let closes = |c| {
            !std::mem::replace(&mut is_escaped, false) && {
                is_escaped = c == '\\';
                c == '"'
            }
        };
        let quoted;
        (quoted, text) = rest.split_once(closes).unwrap_or((rest, ""));
        pieces.push((outside, quoted));
    }
    pieces.push((text, ""));
    pieces
}
