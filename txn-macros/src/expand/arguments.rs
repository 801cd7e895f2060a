//! Moves the arguments into the wrapped body.
//!
//! A closure drops what it captures in no promised order, and never sees what it does not use.
//! So each argument is bound again as the body's first locals, the way `async fn` is desugared:
//! they drop in the plain function's order, after the body's own locals and before the commit.

use proc_macro2::{Group, Ident, TokenStream, TokenTree};
use quote::{ToTokens, quote, quote_spanned};
use syn::ext::IdentExt;
use syn::visit_mut::{self, VisitMut};
use syn::{
    Attribute, FnArg, Pat, PatIdent, PatType, Path, Receiver, ReceiverKind, Signature, Token, Type,
    parse_quote,
};

use super::output::{local, shown_at};
use crate::parse::bare;
use crate::shape::is_primitive;

#[derive(Default)]
pub struct Arguments {
    /// Statements that start the body.
    pub rebind: TokenStream,
    /// With `retry`, statements before the loop.
    pub before_attempts: TokenStream,
    /// With `retry`, statements that make one attempt's arguments.
    pub each_attempt: TokenStream,
    /// With `retry`, the body must capture `&mut self` by reference. That is the one way to
    /// reborrow it, since no `let` can bind `self`.
    pub borrows_self: bool,
}

pub struct Rebinder<'a> {
    pub krate: &'a Path,
    pub retries: bool,
    /// Another macro will read the signature, and `#[instrument(skip(db))]` needs `db` to be there.
    pub keeps_patterns: bool,
    /// The text of the options' expressions. An argument that only they use is not unused.
    pub expressions: &'a str,
}

#[derive(Clone, Copy, PartialEq)]
enum Passing {
    Copied,
    Reborrowed,
    Owned,
}

impl Passing {
    fn of(ty: &Type) -> Passing {
        match bare(ty) {
            Type::Reference(reference) if reference.mutability.is_some() => Passing::Reborrowed,
            Type::Reference(_) => Passing::Copied,
            ty if is_primitive(ty) => Passing::Copied,
            _ => Passing::Owned,
        }
    }
}

impl Rebinder<'_> {
    pub fn rebind(&self, sig: &mut Signature) -> Arguments {
        let mut out = Arguments::default();
        for (position, input) in sig.inputs.iter_mut().enumerate() {
            match input {
                FnArg::Receiver(receiver) => self.receiver(receiver, &mut out),
                FnArg::Typed(argument) => self.argument(position, argument, &mut out),
            }
        }
        out
    }

    fn receiver(&self, receiver: &mut Receiver, out: &mut Arguments) {
        let passing = match &receiver.kind {
            ReceiverKind::Reference(_, _, Some(_)) => Passing::Reborrowed,
            ReceiverKind::Reference(_, _, None) => Passing::Copied,
            ReceiverKind::Typed(_, ty) => Passing::of(ty),
            _ => Passing::Owned,
        };
        out.borrows_self = self.retries && passing == Passing::Reborrowed;
        if passing != Passing::Owned {
            return;
        }
        // Captured whole, `self` drops after every local, as a first argument does.
        let this = receiver.self_token;
        out.rebind.extend(quote!(let _ = &#this;));
        if self.retries {
            // `self` cannot be bound again, but it can be assigned to.
            let original = local("original");
            let clone = self.clone_of(&Ident::new(
                "original",
                original.span().located_at(this.span),
            ));
            receiver
                .mutability
                .get_or_insert(Token![mut](shown_at(this.span)));
            out.before_attempts.extend(quote!(let #original = #this;));
            out.each_attempt.extend(quote!(#this = #clone;));
        }
    }

    fn argument(&self, position: usize, argument: &mut PatType, out: &mut Arguments) {
        let passing = Passing::of(&argument.ty);
        let is_name = matches!(&*argument.pat, Pat::Ident(name) if name.by_ref.is_none() && name.subpat.is_none());
        let is_wild = matches!(&*argument.pat, Pat::Wild(_));
        if is_wild && passing != Passing::Owned {
            return;
        }
        if is_name || self.keeps_patterns {
            let passing = if is_name { passing } else { Passing::Owned };
            let mut names = Names::default();
            names.visit_pat_mut(&mut argument.pat);
            for (mutability, name) in names.0 {
                self.name(&mut argument.attrs, mutability, &name, passing, out);
            }
            return;
        }

        let span = argument
            .ty
            .to_token_stream()
            .into_iter()
            .next()
            .map(|token| token.span());
        let mut whole = local(&format!("__arg{position}"));
        whole.set_span(whole.span().located_at(span.unwrap_or(whole.span())));
        let pattern = std::mem::replace(&mut *argument.pat, parse_quote!(#whole));
        let attrs = statement_attrs(&mut argument.attrs);
        self.reuse(&argument.attrs, &whole, passing, out);
        let cfgs = cfgs(&argument.attrs);
        // What the pattern leaves unbound stays in `whole`, and drops with it.
        out.rebind
            .extend(quote!(#cfgs let mut #whole = #whole; #attrs let #pattern = #whole;));
    }

    fn name(
        &self,
        attrs: &mut [Attribute],
        mutability: Option<Token![mut]>,
        name: &Ident,
        passing: Passing,
        out: &mut Arguments,
    ) {
        self.reuse(attrs, name, passing, out);
        // The rest have nothing to drop, and a second binding would only make a future larger.
        if passing == Passing::Owned || mutability.is_some() {
            let attrs = statement_attrs(attrs);
            let allow = allow_underscore(name);
            let used = allow_unused(name, self.expressions);
            out.rebind
                .extend(quote!(#attrs #allow #used let #mutability #name = #name;));
        }
    }

    fn reuse(&self, attrs: &[Attribute], name: &Ident, passing: Passing, out: &mut Arguments) {
        let value = match passing {
            Passing::Reborrowed if self.retries => quote!(&mut *#name),
            Passing::Owned if self.retries => self.clone_of(name),
            _ => return,
        };
        let (cfgs, allow) = (cfgs(attrs), allow_underscore(name));
        out.each_attempt
            .extend(quote!(#cfgs #allow let #name = #value;));
    }

    fn clone_of(&self, name: &Ident) -> TokenStream {
        let krate = self.krate;
        let argument = quote_spanned!(shown_at(name.span())=> &#name);
        quote!(#krate::__private::clone_for_retry(#argument))
    }
}

/// The variables a pattern binds, in order. Takes their `mut`, which belongs on the new binding.
#[derive(Default)]
struct Names(Vec<(Option<Token![mut]>, Ident)>);

impl VisitMut for Names {
    fn visit_pat_ident_mut(&mut self, binding: &mut PatIdent) {
        let mutability = binding.mutability.take_if(|_| binding.by_ref.is_none());
        self.0.push((mutability, binding.ident.clone()));
        visit_mut::visit_pat_ident_mut(self, binding);
    }
}

fn cfgs(attrs: &[Attribute]) -> TokenStream {
    let cfgs = attrs.iter().filter(|attr| attr.path().is_ident("cfg"));
    quote!(#(#cfgs)*)
}

/// The attributes of an argument that must follow it to its new binding.
fn statement_attrs(attrs: &mut [Attribute]) -> TokenStream {
    let mut tokens = TokenStream::new();
    for attr in attrs {
        let is = |name| attr.path().is_ident(name);
        if ["cfg", "cfg_attr", "allow", "expect", "warn", "deny"]
            .into_iter()
            .any(is)
        {
            attr.to_tokens(&mut tokens);
        }
        // The expected lint now fires on the new binding alone.
        if let syn::Meta::List(list) = &mut attr.meta
            && list.path.is_ident("expect")
        {
            list.path = parse_quote!(allow);
        }
    }
    tokens
}

fn allow_underscore(name: &Ident) -> Option<TokenStream> {
    name.to_string().starts_with('_').then(
        || quote!(#[allow(clippy::used_underscore_binding, clippy::no_effect_underscore_binding)]),
    )
}

fn allow_unused(name: &Ident, expressions: &str) -> Option<TokenStream> {
    let mut words = expressions.split(|c: char| !c.is_alphanumeric() && c != '_');
    (words.any(|word| name.unraw() == word)).then(|| quote!(#[allow(unused_variables)]))
}

/// `#[async_trait]` binds each argument again too, as `let name = name;`.
pub fn allow_unused_async_trait_arguments(body: &Group, expressions: &str) -> Group {
    let tokens: Vec<_> = body.stream().into_iter().collect();
    let mut allowed = TokenStream::new();
    for (at, token) in tokens.iter().enumerate() {
        if let [
            TokenTree::Ident(keyword),
            TokenTree::Ident(name),
            _,
            TokenTree::Ident(value),
            ..,
        ] = &tokens[at..]
            && keyword == "let"
            && name == value
        {
            allowed.extend(allow_unused(name, expressions));
        }
        token.to_tokens(&mut allowed);
    }
    let mut group = Group::new(body.delimiter(), allowed);
    group.set_span(body.span());
    group
}

/// `#[async_trait]` opens a body with `let __self = self;`, which would move a `&mut self` into
/// the first attempt.
pub fn reborrow_async_trait_self(body: &Group) -> Group {
    let mut tokens = Vec::new();
    for token in body.stream() {
        match (&token, tokens.as_slice()) {
            (TokenTree::Group(group), _) => {
                tokens.push(reborrow_async_trait_self(group).into());
                continue;
            }
            (TokenTree::Ident(this), [.., TokenTree::Ident(alias), TokenTree::Punct(equals)])
                if this == "self" && alias == "__self" && equals.as_char() == '=' =>
            {
                tokens.extend(quote!(&mut *));
            }
            _ => {}
        }
        tokens.push(token);
    }
    let mut group = Group::new(body.delimiter(), tokens.into_iter().collect());
    group.set_span(body.span());
    group
}
