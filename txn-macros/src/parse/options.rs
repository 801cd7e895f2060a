//! What is written between an attribute's parentheses.

use proc_macro2::Ident;
use syn::ext::IdentExt;
use syn::parse::{ParseStream, Parser};
use syn::{Error, Expr, Pat, Path, Result, Token};

use super::spelling;
use super::values::{self, Value, at_end_of_option, last_word};
use super::words::Mode;
use crate::attribute::{Kind, Written};

/// The options of all our attributes on one item.
#[derive(Default)]
pub struct Options {
    pub flow: Option<Flow>,
    pub vote: Option<Vote>,
    pub keeps_connections: bool,
    pub krate: Option<Path>,
}

/// `#[transactional(..)]`
#[derive(Default)]
pub struct Flow {
    mode: Option<Mode>,
    pub isolation: Option<Given<Value<Ident>>>,
    pub read_only: Option<Given<()>>,
    pub timeout_ms: Option<Given<Value<u64>>>,
    pub retry: Option<Given<Value<u32>>>,
    pub manual: Option<Given<()>>,
    pub once: Option<Given<Expr>>,
    pub map_err: Option<Given<Expr>>,
}

/// `#[auto_complete(..)]`
#[derive(Default)]
pub struct Vote {
    pub commit_on: Option<Given<CommitOn>>,
    pub map_err: Option<Given<Expr>>,
}

pub struct CommitOn {
    pub pattern: Pat,
    pub guard: Option<Expr>,
}

/// An option's value, with its name for errors to point at.
pub struct Given<T> {
    pub name: Ident,
    pub value: T,
}

impl Flow {
    pub fn mode(&self) -> Mode {
        self.mode.unwrap_or(Mode::Required)
    }
}

impl Options {
    pub fn parse<'a>(attributes: impl IntoIterator<Item = &'a Written>) -> Result<Options> {
        let mut options = Options::default();
        for Written {
            kind,
            span,
            options: tokens,
        } in attributes
        {
            let repeated = match kind {
                Kind::Transactional => options.flow.replace(Flow::default()).is_some(),
                Kind::AutoComplete => options.vote.replace(Vote::default()).is_some(),
                Kind::DbConnection => std::mem::replace(&mut options.keeps_connections, true),
            };
            if repeated {
                return Err(Error::new(
                    *span,
                    format!("{kind} is given twice; merge the two"),
                ));
            }
            (|input: ParseStream| options.list(*kind, input)).parse2(tokens.clone())?;
        }
        Ok(options)
    }

    fn list(&mut self, kind: Kind, input: ParseStream) -> Result<()> {
        let mut seen = Vec::new();
        while !input.is_empty() {
            let ahead = input.fork();
            let Ok(name) = input.call(Ident::parse_any) else {
                return Err(input.error("expected the name of an option, without quotes"));
            };
            if seen.contains(&name) {
                return Err(Error::new(
                    name.span(),
                    format!("`{name}` is given twice; keep one"),
                ));
            }
            if !self.option(kind, &name, input)? {
                let advice = spelling::unknown_option(kind, &name.to_string(), &last_word(&ahead));
                return Err(Error::new(name.span(), advice));
            }
            if !input.is_empty() && input.parse::<Token![,]>().is_err() {
                return Err(input.error("expected `,` between options"));
            }
            seen.push(name);
        }
        Ok(())
    }

    /// Reads the rest of one option. False if `kind` has none by that name.
    fn option(&mut self, kind: Kind, name: &Ident, input: ParseStream) -> Result<bool> {
        let word = name.to_string();
        match (kind, word.as_str(), &mut self.flow, &mut self.vote) {
            (_, "crate", ..) => {
                self.krate = Some(value(name, "path::to::txn_core", input, values::path)?.value)
            }
            (Kind::AutoComplete, "commit_on", _, Some(vote)) => {
                vote.commit_on = Some(value(name, "MyError::Variant", input, commit_on)?);
            }
            (Kind::AutoComplete, "map_err", _, Some(vote)) => {
                vote.map_err = Some(map_err(name, input)?);
            }
            (Kind::Transactional, word, Some(flow), _) => match word {
                "isolation" => {
                    flow.isolation = Some(value(name, "serializable", input, values::level)?)
                }
                "timeout" => {
                    flow.timeout_ms = Some(value(name, r#""5s""#, input, values::timeout)?)
                }
                "retry" => flow.retry = Some(value(name, "3", input, values::retries)?),
                "once" => flow.once = Some(value(name, "keys.of(request_id)", input, values::key)?),
                "map_err" => flow.map_err = Some(map_err(name, input)?),
                "read_only" => flow.read_only = Some(flag(name, input)?),
                "manual" => flow.manual = Some(flag(name, input)?),
                _ => {
                    let Some(mode) = Mode::named(word) else {
                        return Ok(false);
                    };
                    flag(name, input)?;
                    if let Some(first) = flow.mode.replace(mode) {
                        let text =
                            format!("`{}` and `{word}` are both modes; keep one", first.word());
                        return Err(Error::new(name.span(), text));
                    }
                }
            },
            _ => return Ok(false),
        }
        Ok(true)
    }
}

fn flag(name: &Ident, input: ParseStream) -> Result<Given<()>> {
    if input.peek(Token![=]) || input.peek(syn::token::Paren) {
        let text = format!("`{name}` takes no value; write it alone, or leave it out");
        return Err(Error::new(name.span(), text));
    }
    Ok(Given {
        name: name.clone(),
        value: (),
    })
}

fn value<T>(
    name: &Ident,
    example: &str,
    input: ParseStream,
    parse: fn(ParseStream) -> Result<T>,
) -> Result<Given<T>> {
    if input.parse::<Token![=]>().is_err() || at_end_of_option(input) {
        let text = format!("`{name}` needs a value, as in `{name} = {example}`");
        return Err(Error::new(name.span(), text));
    }
    Ok(Given {
        name: name.clone(),
        value: parse(input)?,
    })
}

fn map_err(name: &Ident, input: ParseStream) -> Result<Given<Expr>> {
    value(name, "MyError::Transaction", input, values::function)
}

fn commit_on(input: ParseStream) -> Result<CommitOn> {
    let pattern = input.call(Pat::parse_multi_with_leading_vert)?;
    let guard = input
        .parse::<Option<Token![if]>>()?
        .map(|_| input.parse())
        .transpose()?;
    Ok(CommitOn { pattern, guard })
}
