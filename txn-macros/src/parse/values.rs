//! What follows an option's `=`: one of our own literals or words, or else a Rust expression.

use proc_macro2::{Delimiter, Ident, Span, TokenStream, TokenTree};
use syn::parse::ParseStream;
use syn::{Error, Expr, LitInt, LitStr, Path, Result, Token};

use super::words::{self, LEVELS};
use super::{duration, spelling};

pub enum Value<T> {
    Fixed(T),
    /// Evaluated at each call.
    Computed(Box<Expr>),
}

pub fn level(input: ParseStream) -> Result<Value<Ident>> {
    let (span, last) = (input.span(), last_word(&input.fork()));
    let is_meant_as_a_word = |expr: &Expr| match expr {
        Expr::Path(path) if path.path.get_ident().is_some() => {
            !last.starts_with(char::is_uppercase) || spelling::level(&last).is_some()
        }
        // Java's and C#'s `Isolation.READ_COMMITTED`.
        Expr::Field(_) => last.starts_with(char::is_uppercase),
        _ => is_literal(expr),
    };
    if let Some(expr) = expression(input, is_meant_as_a_word)? {
        return Ok(Value::Computed(expr.into()));
    }
    match input.parse::<Ident>().map(|word| word.to_string()) {
        Ok(word) if LEVELS.contains(&word.as_str()) => Ok(Value::Fixed(words::variant(&word))),
        _ => Err(Error::new(span, spelling::unknown_level(&last))),
    }
}

pub fn timeout(input: ParseStream) -> Result<Value<u64>> {
    let span = input.span();
    if let Some(expr) = expression(input, is_literal)? {
        return Ok(Value::Computed(expr.into()));
    }
    let text = input.parse::<LitStr>().map_err(|_| duration::EXPECTED);
    text.and_then(|text| duration::milliseconds(&text.value()))
        .map(Value::Fixed)
        .map_err(at(span))
}

pub fn retries(input: ParseStream) -> Result<Value<u32>> {
    let span = input.span();
    if let Some(expr) = expression(input, is_literal)? {
        return Ok(Value::Computed(expr.into()));
    }
    let count = input
        .parse::<LitInt>()
        .and_then(|count| count.base10_parse());
    count
        .map(Value::Fixed)
        .map_err(|_| "expected the number of further attempts, as in `retry = 3`")
        .map_err(at(span))
}

pub fn function(input: ParseStream) -> Result<Expr> {
    let span = input.span();
    expression(input, is_literal)?
        .ok_or("expected a function or a closure that takes a `txn_core::Error`, without quotes")
        .map_err(at(span))
}

pub fn key(input: ParseStream) -> Result<Expr> {
    let span = input.span();
    expression(input, is_literal)?
        .ok_or("expected a key, as in `once = keys.of(request_id)`, without quotes")
        .map_err(at(span))
}

pub fn path(input: ParseStream) -> Result<Path> {
    let span = input.span();
    let path = input.call(Path::parse_mod_style);
    path.map_err(|_| "expected the path of `txn_core`, without quotes")
        .map_err(at(span))
}

/// Takes the expression that comes next, unless there is none or it `is_ours` to read.
fn expression(input: ParseStream, is_ours: impl Fn(&Expr) -> bool) -> Result<Option<Expr>> {
    match input.fork().parse() {
        Ok(expr) if !is_ours(ungrouped(&expr)) => Ok(Some(match input.parse()? {
            // They mark a variable as one, and would trip `unused_parens`.
            Expr::Paren(parentheses) => *parentheses.expr,
            expr => expr,
        })),
        _ => Ok(None),
    }
}

/// Without the invisible group around an `$expr`.
fn ungrouped(expr: &Expr) -> &Expr {
    match expr {
        Expr::Group(group) => ungrouped(&group.expr),
        _ => expr,
    }
}

fn is_literal(expr: &Expr) -> bool {
    match ungrouped(expr) {
        Expr::Unary(signed) => is_literal(&signed.expr),
        expr => matches!(expr, Expr::Lit(_)),
    }
}

fn at(span: Span) -> impl Fn(&'static str) -> Error {
    move |text| Error::new(span, text)
}

pub fn at_end_of_option(input: ParseStream) -> bool {
    input.is_empty() || input.peek(Token![,])
}

/// The last word before the next comma, which is what counts in `Isolation.READ_COMMITTED`.
pub fn last_word(input: ParseStream) -> String {
    let mut tokens = TokenStream::new();
    while !at_end_of_option(input)
        && let Ok(token) = input.parse::<TokenTree>()
    {
        tokens = match token {
            TokenTree::Group(group) if group.delimiter() == Delimiter::None => group.stream(),
            token => token.into(),
        };
    }
    tokens.to_string()
}
