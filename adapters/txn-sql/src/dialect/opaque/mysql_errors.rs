//! MySQL's error numbers, for a driver that hides them.

use crate::support::SqlError;

/// Run it once on each connection, since [`mysql_error`] tells some errors apart by their words,
/// and a server's default may be not to autocommit.
pub const MYSQL_SET_UP: &str = "SET lc_messages = 'en_US', autocommit = 1";

/// These are the errors that matter to a transaction, each with its
/// SQLSTATE and, where that is shared, some words of its message.
const NUMBERS: &[(&str, &str, u32)] = &[
    ("40001", "lock wait timeout", 1205),
    ("40001", "", 1213),
    ("40000", "plugin instructed the server", 3101),
    ("HY000", "plugin instructed the server", 3101),
    ("22003", "bigint unsigned value is out of range", 1690),
    ("25006", "", 1792),
    ("HY000", "running in read-only mode", 1836),
    ("HY000", "needs to be re-prepared", 1615),
    ("HY000", "unknown prepared statement handler", 1243),
    ("XA100", "", 1402),
    ("XA102", "", 1614),
    ("XA106", "", 1613),
    ("XAE03", "", 1401),
    ("XAE04", "", 1397),
    ("XAE07", "", 1399),
    ("23000", "duplicate entry", 1062),
    ("42000", "error in your sql syntax", 1064),
    ("42000", "doesn't yet support", 1235),
    ("42000", "savepoint", 1305),
    ("70100", "connection was killed", 1927),
    ("70100", "", 1317),
    ("HY000", "lock wait timeout", 1205),
    ("HY000", "nowait is set", 3572),
    ("HY000", "record has changed since last read", 1020),
    ("HY000", "exceeds the lock table size", 1206),
    ("HY000", "supported in the prepared statement", 1295),
    ("HY000", "so it cannot execute this statement", 1290),
    ("HY000", "during commit", 1180),
    ("HY000", "server has gone away", 2006),
    ("HY000", "lost connection", 2013),
    ("HY000", "commands out of sync", 2013),
    ("HY000", "ssl error", 2013),
    ("HY000", "disconnected by the server", 4031),
];

/// Describes a server's error by its SQLSTATE and its [English](MYSQL_SET_UP) message. One that
/// is not recognised gets no code, which leaves a commit in doubt.
pub fn mysql_error(sqlstate: &str, message: &str) -> SqlError {
    let lower = message.to_lowercase();
    let fits = |(state, words, _): &&(_, &str, _)| sqlstate == *state && lower.contains(words);
    match NUMBERS.iter().find(fits) {
        Some((_, _, number)) => SqlError::database(number, message),
        None if sqlstate.starts_with("08") => SqlError::connection(message),
        None => SqlError::client(message),
    }
}

#[cfg(test)]
mod tests {
    use super::mysql_error;

    #[test]
    fn an_error_gets_a_number_only_if_it_is_recognised() {
        let code = |state, message| mysql_error(state, message).code().map(str::to_owned);
        assert_eq!(code("HY000", "Lock wait timeout exceeded").unwrap(), "1205");
        let duplicate = code("23000", "Duplicate entry 'Lost connection'");
        assert_eq!(duplicate.unwrap(), "1062");
        assert_eq!(code("23000", "Column 'a' cannot be null"), None);
        assert_eq!(code("HY000", "Something new"), None);
    }
}
