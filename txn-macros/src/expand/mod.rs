//! From an attribute and its item to the code that replaces them.
//!
//! After an error the item is still given back, unwrapped, so that its callers compile and the
//! error is the only one.

mod arguments;
mod block;
mod body;
mod output;
mod scope;

use proc_macro2::{Span, TokenStream};
use quote::ToTokens;
use syn::{Error, Result};

use self::output::with_error;
use crate::attribute::{self, Inherited, Kind, Written};
use crate::parse::{Function, Item};
use crate::plan::Plan;
use crate::shape::Shape;

pub fn attribute(kind: Kind, options: TokenStream, item: TokenStream) -> TokenStream {
    let called = Written {
        kind,
        span: Span::call_site(),
        options,
    };
    if called.is_merged() {
        return item;
    }
    match Item::parse(kind, item.clone()) {
        Ok(Item::Function(parsed)) => function(*parsed, vec![called], Vec::new()),
        Ok(Item::Block(parsed)) => block::expand(*parsed, called),
        Err(error) => with_error(item, Err(error)),
    }
}

pub fn from_block(inherited: TokenStream, item: TokenStream) -> TokenStream {
    match (Function::from_stream(item.clone()), syn::parse2(inherited)) {
        (Ok(parsed), Ok(inherited)) => function(parsed, Vec::new(), vec![inherited]),
        (Err(error), _) | (_, Err(error)) => with_error(item, Err(error)),
    }
}

fn function(
    mut function: Function,
    written: Vec<Written>,
    inherited: Vec<Inherited>,
) -> TokenStream {
    let outcome = wrap(&mut function, written, inherited);
    with_error(function.into_token_stream(), outcome)
}

fn wrap(
    function: &mut Function,
    mut written: Vec<Written>,
    mut inherited: Vec<Inherited>,
) -> Result<()> {
    written.extend(attribute::take_written(&mut function.attrs));
    inherited.extend(attribute::take_inherited(&mut function.attrs)?);
    if attribute::is_wrapped(&function.attrs)
        && let Some(late) = written.first()
    {
        let text = format!(
            "under another name, this cannot merge with the attributes before it; write {}",
            late.kind
        );
        return Err(Error::new(late.span, text));
    }

    let plan = Plan::new(&function.sig.ident, &written, &inherited)?;
    let macros_follow = function.attrs.iter().any(attribute::is_foreign);
    if plan.wraps_body() {
        let shape = Shape::of(function);
        plan.check(&function.sig, &shape)?;
        let wrapped = body::wrap(&plan, &shape, &mut function.sig, macros_follow);
        function.body.replace(wrapped);
    }
    if macros_follow {
        // One of them may be ours, renamed by a `use`. It must not add a second scope.
        function.attrs.push(attribute::wrapped(&plan.krate));
    }
    Ok(())
}
