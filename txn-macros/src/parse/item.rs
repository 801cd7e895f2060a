//! The item under an attribute.

use proc_macro2::{Span, TokenStream};
use syn::{Error, Result};

use super::tokens::{is_braces, keyword, open_fragments};
use super::{Block, Function};
use crate::attribute::Kind;

pub enum Item {
    Function(Box<Function>),
    Block(Box<Block>),
}

impl Item {
    pub fn parse(kind: Kind, tokens: TokenStream) -> Result<Item> {
        let tokens = open_fragments(tokens);
        let Some(keyword) = keyword(&tokens) else {
            return Err(misplaced(kind, Span::call_site()));
        };
        match keyword.to_string().as_str() {
            "fn" if !tokens.last().is_some_and(is_braces) => Err(Error::new(
                keyword.span(),
                format!("{kind} needs a body to wrap; put it on the method's implementation"),
            )),
            "fn" => Ok(Item::Function(Box::new(Function::parse(tokens)?))),
            "impl" => Ok(Item::Block(Box::new(Block::parse(tokens)?))),
            "trait" => Err(Error::new(
                keyword.span(),
                format!("{kind} cannot cover a trait; put it on an impl block or a default method"),
            )),
            _ => Err(misplaced(kind, keyword.span())),
        }
    }
}

fn misplaced(kind: Kind, span: Span) -> Error {
    Error::new(span, format!("{kind} goes on a function or an impl block"))
}
