//! Names, spans and errors in generated code.

use proc_macro2::{Ident, Span, TokenStream};
use syn::{Error, Result};

pub fn with_error(mut item: TokenStream, outcome: Result<()>) -> TokenStream {
    item.extend(outcome.err().map(Error::into_compile_error));
    item
}

/// A variable that the user's code can neither see nor shadow.
pub fn local(name: &str) -> Ident {
    Ident::new(name, Span::mixed_site())
}

/// A span that errors show at `span`, and that lints know to be generated.
pub fn shown_at(span: Span) -> Span {
    Span::call_site().located_at(span)
}
