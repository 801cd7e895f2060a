//! The expression that makes the `txn_core::Scope`.

use proc_macro2::{Ident, TokenStream};
use quote::{ToTokens, quote, quote_spanned};
use syn::Pat;

use super::output::local;
use crate::parse::CommitOn;
use crate::plan::{Plan, Scope};

/// `returns` is an expression for the function's `__private::Returns`.
pub fn build(plan: &Plan, scope: &Scope, function: &Ident, returns: &TokenStream) -> TokenStream {
    let Plan { krate, name, .. } = plan;
    let Scope { flow, commit_on } = scope;
    let mode = flow.mode().variant();
    // With the name's span these give its place, not the attribute's.
    let file = quote_spanned!(function.span()=> ::core::file!());
    let line = quote_spanned!(function.span()=> ::core::line!());
    let mut tokens = quote! {
        #krate::Scope::__at(
            #krate::Mode::#mode,
            &#krate::__private::FunctionSite { name: #name, file: #file, line: #line },
        )
    };
    if let Some(level) = flow.isolation.as_ref().map(|given| &given.value) {
        tokens.extend(quote!(.isolation(#krate::Isolation::#level)));
    }
    if flow.read_only.is_some() {
        tokens.extend(quote!(.read_only()));
    }
    if let Some(milliseconds) = flow.timeout_ms.as_ref().map(|given| given.value) {
        tokens.extend(quote!(.timeout(::core::time::Duration::from_millis(#milliseconds))));
    }
    if flow.manual.is_some() {
        tokens.extend(quote!(.manual()));
    }
    if let Some(CommitOn { pattern, guard }) = commit_on {
        let error = local("error");
        let pattern = never_a_binding(pattern);
        let guard = guard.iter();
        tokens.extend(quote! {
            .commit_on(#returns.test(move |#error| ::core::matches!(#error, #pattern #(if #guard)*)))
        });
    }
    tokens
}

/// A variant that was not imported would become a variable and match every error. As
/// `Declined {}` it is an unresolved name instead.
fn never_a_binding(pattern: &Pat) -> TokenStream {
    match pattern {
        Pat::Or(or) => {
            let cases = or.cases.iter().map(never_a_binding);
            quote!(#(#cases)|*)
        }
        Pat::Ident(name)
            if name.subpat.is_none() && name.ident.to_string().starts_with(char::is_uppercase) =>
        {
            quote!(#name {})
        }
        _ => pattern.to_token_stream(),
    }
}
