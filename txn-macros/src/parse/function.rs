//! A function's head, and its body as it was written.

use proc_macro2::{TokenStream, TokenTree};
use quote::ToTokens;
use syn::parse::{ParseStream, Parser};
use syn::{Attribute, Result, Signature, Token, Visibility};

use super::tokens::{Braces, open_fragments};

pub struct Function {
    pub attrs: Vec<Attribute>,
    pub vis: Visibility,
    defaultness: Option<Token![default]>,
    pub sig: Signature,
    pub body: Braces,
}

impl Function {
    pub fn parse(mut tokens: Vec<TokenTree>) -> Result<Function> {
        let body = Braces::pop(&mut tokens)?;
        let head = |input: ParseStream| {
            Ok(Function {
                attrs: input.call(Attribute::parse_outer)?,
                vis: input.parse()?,
                defaultness: input.parse()?,
                sig: input.parse()?,
                body,
            })
        };
        head.parse2(tokens.into_iter().collect())
    }

    pub fn from_stream(tokens: TokenStream) -> Result<Function> {
        Function::parse(open_fragments(tokens))
    }
}

impl ToTokens for Function {
    fn to_tokens(&self, tokens: &mut TokenStream) {
        for attr in &self.attrs {
            attr.to_tokens(tokens);
        }
        self.vis.to_tokens(tokens);
        self.defaultness.to_tokens(tokens);
        self.sig.to_tokens(tokens);
        self.body.to_tokens(tokens);
    }
}
