//! Braces, keywords and the invisible groups that macros leave.

use proc_macro2::{Delimiter, Group, Ident, Span, TokenStream, TokenTree};
use quote::ToTokens;
use syn::{Error, Result, Type};

/// The braces that end an item. Inner attributes are kept apart, as they must stay first in them.
pub struct Braces {
    inner_attrs: TokenStream,
    pub contents: Group,
}

impl Braces {
    pub fn pop(tokens: &mut Vec<TokenTree>) -> Result<Braces> {
        let Some(TokenTree::Group(group)) = tokens.pop_if(|last| is_braces(last)) else {
            return Err(Error::new(Span::call_site(), "expected a body in braces"));
        };
        let mut rest: Vec<_> = group.stream().into_iter().collect();
        let is_inner_attr =
            |attr: &&[TokenTree]| is_punct(&attr[0], '#') && is_punct(&attr[1], '!');
        let length = 3 * rest.chunks_exact(3).take_while(is_inner_attr).count();
        let inner_attrs = rest.drain(..length).collect();
        let mut braces = Braces {
            inner_attrs,
            contents: group,
        };
        if length > 0 {
            braces.replace(rest.into_iter().collect());
        }
        Ok(braces)
    }

    /// Keeps the braces' span, so that lints still see the item as the user's.
    pub fn replace(&mut self, contents: TokenStream) {
        self.contents = self.around(contents);
    }

    fn around(&self, contents: TokenStream) -> Group {
        let mut group = Group::new(Delimiter::Brace, contents);
        group.set_span(self.contents.span());
        group
    }
}

impl ToTokens for Braces {
    fn to_tokens(&self, tokens: &mut TokenStream) {
        if self.inner_attrs.is_empty() {
            self.contents.to_tokens(tokens);
        } else {
            let all = [self.inner_attrs.clone(), self.contents.stream()];
            self.around(all.into_iter().collect()).to_tokens(tokens);
        }
    }
}

/// The word that says what kind of item this is.
pub(super) fn keyword(tokens: &[TokenTree]) -> Option<&Ident> {
    const QUALIFIERS: &[&str] = &["pub", "default", "const", "async", "unsafe", "extern"];
    tokens.iter().find_map(|token| match token {
        TokenTree::Ident(word) if !QUALIFIERS.contains(&word.to_string().as_str()) => Some(word),
        _ => None,
    })
}

/// Removes the invisible groups that `macro_rules!` puts around an `$item` or a `$block`.
pub(super) fn open_fragments(tokens: TokenStream) -> Vec<TokenTree> {
    let mut opened = Vec::new();
    for token in tokens {
        if let TokenTree::Group(group) = &token
            && group.delimiter() == Delimiter::None
        {
            let inside = open_fragments(group.stream());
            let is_item = keyword(&inside).is_some_and(|word| word == "fn" || word == "impl");
            if inside.last().is_some_and(is_braces) && (is_item || inside.len() == 1) {
                opened.extend(inside);
                continue;
            }
        }
        opened.push(token);
    }
    opened
}

pub(super) fn is_braces(token: &TokenTree) -> bool {
    matches!(token, TokenTree::Group(group) if group.delimiter() == Delimiter::Brace)
}

pub(super) fn is_punct(token: &TokenTree, character: char) -> bool {
    matches!(token, TokenTree::Punct(punct) if punct.as_char() == character)
}

/// The type without parentheses or the invisible group around a `$ty`.
pub fn bare(ty: &Type) -> &Type {
    match ty {
        Type::Group(group) => bare(&group.elem),
        Type::Paren(paren) => bare(&paren.elem),
        _ => ty,
    }
}
