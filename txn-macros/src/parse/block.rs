//! Impl blocks, cut into their members.

use std::mem;

use proc_macro2::{TokenStream, TokenTree};
use quote::{ToTokens, quote};
use syn::ext::IdentExt;
use syn::{Attribute, ItemImpl, Result, Type};

use super::Function;
use super::tokens::{Braces, bare, is_braces, is_punct, keyword, open_fragments};

pub struct Block {
    pub attrs: Vec<Attribute>,
    header: Vec<TokenTree>,
    pub type_name: String,
    pub implements_trait: bool,
    body: Braces,
    pub members: Vec<Member>,
}

pub enum Member {
    Method(Box<Function>),
    Other(Vec<TokenTree>),
}

impl Block {
    pub(super) fn parse(mut header: Vec<TokenTree>) -> Result<Block> {
        let body = Braces::pop(&mut header)?;
        let empty: ItemImpl = syn::parse2(quote!(#(#header)* {}))?;
        // Each attribute is a `#` and its brackets.
        header.drain(..header.len().min(2 * empty.attrs.len()));
        Ok(Block {
            header,
            type_name: name_of(&empty.self_ty),
            implements_trait: empty.trait_.is_some(),
            attrs: empty.attrs,
            members: members(body.contents.stream())?,
            body,
        })
    }

    pub fn into_tokens(self) -> TokenStream {
        let Block {
            attrs,
            header,
            mut body,
            members,
            ..
        } = self;
        let mut contents = TokenStream::new();
        for member in members {
            match member {
                Member::Method(method) => method.to_tokens(&mut contents),
                Member::Other(tokens) => contents.extend(tokens),
            }
        }
        body.replace(contents);
        quote!(#(#attrs)* #(#header)* #body)
    }
}

fn members(contents: TokenStream) -> Result<Vec<Member>> {
    let mut members = Vec::new();
    let mut member = Vec::new();
    let mut tokens = open_fragments(contents).into_iter().peekable();
    while let Some(token) = tokens.next() {
        let ends_in_braces = is_braces(&token) && !tokens.peek().is_some_and(continues_member);
        let ends = ends_in_braces || is_punct(&token, ';') || tokens.peek().is_none();
        member.push(token);
        if !ends {
            continue;
        }
        let member = mem::take(&mut member);
        members.push(
            if ends_in_braces && keyword(&member).is_some_and(|word| word == "fn") {
                Member::Method(Box::new(Function::parse(member)?))
            } else {
                Member::Other(member)
            },
        );
    }
    Ok(members)
}

/// Whether the braces before `next` were inside a member, as in `Array<{ N }>`.
fn continues_member(next: &TokenTree) -> bool {
    is_braces(next)
        || ['>', ',', ';']
            .into_iter()
            .any(|punct| is_punct(next, punct))
}

fn name_of(ty: &Type) -> String {
    match bare(ty) {
        Type::Reference(reference) => name_of(&reference.elem),
        Type::Path(path) if let Some(last) = path.path.segments.last() => {
            last.ident.unraw().to_string()
        }
        other => other.to_token_stream().to_string(),
    }
}
