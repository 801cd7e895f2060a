//! Hands an impl block's attributes down to its methods.
//!
//! Each method gets a hidden attribute and is expanded by itself later, when the compiler has
//! dealt with its `cfg` and `cfg_attr`.

use proc_macro2::{Span, TokenStream};
use syn::{Result, Visibility};

use super::output::with_error;
use crate::attribute::{self, Kind, Written};
use crate::parse::{Block, Function, Member, Options};
use crate::{plan, validate};

pub fn expand(mut block: Block, called: Written) -> TokenStream {
    let mut written = vec![called];
    written.extend(attribute::take_written(&mut block.attrs));
    let outcome = hand_down(&mut block, &written);
    with_error(block.into_tokens(), outcome)
}

fn hand_down(block: &mut Block, written: &[Written]) -> Result<()> {
    // Checked here so that a mistake is reported once, not for each method.
    let options = Options::parse(written)?;
    validate::block(&options)?;
    let krate = plan::crate_path(options.krate);

    let mut covers_any = false;
    for member in &mut block.members {
        let Member::Method(method) = member else {
            continue;
        };
        let covered =
            method.sig.receiver().is_some() && (block.implements_trait || !is_private(method));
        covers_any |= covered;
        if covered || method.attrs.iter().any(|attr| Kind::of(attr).is_some()) {
            let hidden = attribute::from_block(&krate, &block.type_name, covered, written);
            method.attrs.insert(place(method), hidden);
        }
    }
    if covers_any {
        return Ok(());
    }
    let message = "this covers no method: on an `impl` block it applies only to methods that take \
                   `self` and are not private; make them `pub`, or put the attribute on each";
    Err(syn::Error::new(Span::call_site(), message))
}

/// Last, so that the method's own attribute finds it under whatever name that one goes by. But
/// before `instrument`, whose span then covers the commit too.
fn place(method: &Function) -> usize {
    let instrument = method
        .attrs
        .iter()
        .position(|attr| attribute::is_named(attr, "instrument"));
    instrument.unwrap_or(method.attrs.len())
}

fn is_private(method: &Function) -> bool {
    match &method.vis {
        Visibility::Public(_) => false,
        Visibility::Restricted(restricted) => restricted.path.is_ident("self"),
        Visibility::Inherited => true,
    }
}
