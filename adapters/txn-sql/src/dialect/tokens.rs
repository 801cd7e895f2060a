//! Splits SQL text as a server with default settings would.

use super::kind::Dialect;

/// Words, quoted text and single characters, without comments and white space.
#[derive(Clone)]
pub(super) struct Tokens<'a> {
    pub dialect: Dialect,
    pub rest: &'a str,
}

impl<'a> Iterator for Tokens<'a> {
    type Item = &'a str;

    fn next(&mut self) -> Option<&'a str> {
        loop {
            self.rest = self.rest.trim_start_matches(is_space);
            let comment = self.comment_length();
            let length = comment.or_else(|| self.token_length())?;
            let (token, rest) = self.rest.split_at_checked(length)?;
            self.rest = rest;
            if comment.is_none() {
                return Some(token);
            }
        }
    }
}

impl Tokens<'_> {
    fn comment_length(&self) -> Option<usize> {
        let text = self.rest;
        let is_gap = |c: char| c.is_ascii_whitespace() || c.is_ascii_control();
        let starts_line_comment = match (self.dialect, text.strip_prefix("--")) {
            (Dialect::MySql, Some(rest)) => rest.chars().next().is_none_or(is_gap),
            (Dialect::MySql, None) => text.starts_with('#'),
            (_, rest) => rest.is_some(),
        };
        if starts_line_comment {
            let ends_line = |c| c == '\n' || c == '\r' && self.dialect == Dialect::Postgres;
            return Some(text.find(ends_line).unwrap_or(text.len()));
        }
        if self.dialect == Dialect::MySql && text.starts_with("*/") {
            return Some(2);
        }
        // MySQL runs what is in these, so only the opening and its version are skipped.
        if self.dialect == Dialect::MySql
            && let Some(code) = text.strip_prefix("/*!").or(text.strip_prefix("/*M!"))
        {
            return Some(text.len() - code.trim_start_matches(|c: char| c.is_ascii_digit()).len());
        }
        text.strip_prefix("/*")?;
        let (mut depth, mut at) = (1, 2);
        while depth > 0 && at < text.len() {
            match text.as_bytes().get(at..at + 2) {
                Some(b"*/") => (depth, at) = (depth - 1, at + 2),
                Some(b"/*") if self.dialect == Dialect::Postgres => {
                    (depth, at) = (depth + 1, at + 2)
                }
                _ => at += 1,
            }
        }
        Some(at)
    }

    fn token_length(&self) -> Option<usize> {
        let text = self.rest;
        let postgres = self.dialect == Dialect::Postgres;
        let in_word = |c: char| c.is_ascii_alphanumeric() || c == '_' || !c.is_ascii();
        Some(match text.chars().next()? {
            'e' | 'E' if postgres && text[1..].starts_with('\'') => 1 + escape_string(&text[1..]),
            '\'' | '"' => quoted(text, self.dialect == Dialect::MySql),
            '`' if !postgres => quoted(text, false),
            '[' if self.dialect == Dialect::Sqlite => {
                text.find(']').map_or(text.len(), |it| it + 1)
            }
            '$' if postgres => {
                let tag_end = 1 + text[1..].find(|c| !in_word(c)).unwrap_or(text.len() - 1);
                match text.get(..=tag_end).filter(|tag| tag.ends_with('$')) {
                    Some(tag) => (text[tag.len()..].find(tag))
                        .map_or(text.len(), |body| body + 2 * tag.len()),
                    None => tag_end,
                }
            }
            c if in_word(c) => text.find(|c| !in_word(c) && c != '$').unwrap_or(text.len()),
            _ => 1,
        })
    }
}

/// Other white space is part of a word. SQLite skips a byte order mark.
pub(super) fn is_space(c: char) -> bool {
    c.is_ascii_whitespace() || c == '\x0b' || c == '\u{feff}'
}

/// The length of PostgreSQL's `E'..'`, whose escapes go on in a piece that follows on a later line.
fn escape_string(text: &str) -> usize {
    let mut length = quoted(text, true);
    loop {
        let mut rest = text[length..].trim_start_matches(is_space);
        while let Some(comment) = rest.strip_prefix("--") {
            let line_end = comment.find(['\n', '\r']).unwrap_or(comment.len());
            rest = comment[line_end..].trim_start_matches(is_space);
        }
        let next = text.len() - rest.len();
        if !rest.starts_with('\'') || !text[length..next].contains(['\n', '\r']) {
            return length;
        }
        length = next + quoted(rest, true);
    }
}

/// The length of the quoted text at the start of `text`.
fn quoted(text: &str, backslash_escapes: bool) -> usize {
    let bytes = text.as_bytes();
    let mut at = 1;
    while let Some(&byte) = bytes.get(at) {
        let doubled = byte == bytes[0] && bytes.get(at + 1) == Some(&byte);
        if doubled || byte == b'\\' && backslash_escapes {
            at += 2;
        } else if byte == bytes[0] {
            return at + 1;
        } else {
            at += 1;
        }
    }
    text.len()
}
