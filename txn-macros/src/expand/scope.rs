//! The expression that makes the `txn_core::Scope`.

use proc_macro2::{Ident, TokenStream};
use quote::{ToTokens, quote, quote_spanned};
use syn::{Expr, Pat, Path, Type};

use super::output::local;
use crate::parse::{CommitOn, Flow, Given, Value};
use crate::plan::{Plan, Scope};

/// `returns` is an expression for the function's `__private::Returns`, and `output` its return type.
pub fn build(
    plan: &Plan,
    scope: &Scope,
    function: &Ident,
    returns: &TokenStream,
    output: &Option<Type>,
) -> TokenStream {
    let Plan { krate, name, .. } = plan;
    let Scope {
        flow, commit_on, ..
    } = scope;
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
        let level = read(
            level,
            "isolation",
            |level| quote!(#krate::Isolation::#level),
        );
        tokens.extend(quote!(.isolation(#level)));
    }
    if flow.read_only.is_some() {
        tokens.extend(quote!(.read_only()));
    }
    if let Some(limit) = flow.timeout_ms.as_ref().map(|given| &given.value) {
        let limit = read(
            limit,
            "timeout",
            |ms| quote!(::core::time::Duration::from_millis(#ms)),
        );
        tokens.extend(quote!(.timeout(#limit)));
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
    match &flow.once {
        Some(once) => {
            let mut key = local("once");
            key.set_span(key.span().located_at(once.name.span()));
            quote!(#krate::__private::once::<#output, _, _>(#tokens, #key))
        }
        None => tokens,
    }
}

pub fn retries(count: &Value<u32>) -> TokenStream {
    read(count, "retry", ToTokens::to_token_stream)
}

/// Statements that evaluate the options that are expressions, before the arguments move into the
/// body. Each has a `let` of its own, so that a lock taken in one is not held while the body runs.
pub fn compute(krate: &Path, flow: &Flow) -> TokenStream {
    fn bind<T>(option: Option<&Given<Value<T>>>, ty: TokenStream) -> Option<TokenStream> {
        let Given {
            name,
            value: Value::Computed(expr),
        } = option?
        else {
            return None;
        };
        let variable = local(&name.to_string());
        let ty = ty.into_iter().map(|mut token| {
            // Or a type error would point at the whole attribute too.
            token.set_span(token.span().located_at(name.span()));
            token
        });
        Some(quote!(let #variable: #(#ty)* = #expr;))
    }
    let statements = [
        bind(flow.isolation.as_ref(), quote!(#krate::Isolation)),
        bind(flow.timeout_ms.as_ref(), quote!(::core::time::Duration)),
        bind(flow.retry.as_ref(), quote!(::core::primitive::u32)),
    ];
    let (key, keys) = (local("once"), flow.once.iter().map(|given| &given.value));
    quote!(#(#statements)* #(let #key = #keys;)*)
}

/// The text of every option that is an expression.
pub fn expressions(Scope { flow, map_err, .. }: &Scope) -> String {
    fn of<T>(option: Option<&Given<Value<T>>>) -> Option<&Expr> {
        match &option?.value {
            Value::Computed(expr) => Some(expr),
            Value::Fixed(_) => None,
        }
    }
    let all = [
        of(flow.isolation.as_ref()),
        of(flow.timeout_ms.as_ref()),
        of(flow.retry.as_ref()),
        flow.once.as_ref().map(|given| &given.value),
        map_err.as_ref(),
    ];
    quote!(#(#all),*).to_string()
}

/// The literal, or the variable that [`compute`] made for `option`.
fn read<T>(value: &Value<T>, option: &str, fixed: impl Fn(&T) -> TokenStream) -> TokenStream {
    match value {
        Value::Fixed(value) => fixed(value),
        Value::Computed(_) => local(option).into_token_stream(),
    }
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
