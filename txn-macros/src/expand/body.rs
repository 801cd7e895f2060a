//! Wraps a body in its layers: from the outside in, kept connections, attempts, the scope.
//!
//! With no options that comes to `scope.run(move || { .. })`, or to
//! `scope.run_async(async move { .. }).await`.

use proc_macro2::{Span, TokenStream};
use quote::{ToTokens, quote, quote_spanned};
use syn::visit_mut::{self, VisitMut};
use syn::{Signature, Type, parse_quote};

use super::arguments::{
    Arguments, Rebinder, allow_unused_async_trait_arguments, reborrow_async_trait_self,
};
use super::output::{local, shown_at};
use super::scope;
use crate::parse::bare;
use crate::plan::Plan;
use crate::shape::{Form, Packaging, Returns, Shape, last_segment, last_type_argument};

pub fn wrap(plan: &Plan, shape: &Shape, sig: &mut Signature, macros_follow: bool) -> TokenStream {
    let krate = &plan.krate;
    let retries = plan.retries().is_some();
    let expressions = plan
        .scope
        .as_ref()
        .map(scope::expressions)
        .unwrap_or_default();
    let arguments = match shape.form {
        // The block already captures what its author wanted it to.
        Form::AsyncBlock(_) if !retries => Arguments::default(),
        _ => Rebinder {
            krate,
            retries,
            keeps_patterns: macros_follow,
            expressions: &expressions,
        }
        .rebind(sig),
    };
    let layers = Layers {
        plan,
        shape,
        output: shape.output.as_ref().map(nameable),
        arguments,
        expressions,
    };
    let call = layers.call(sig);
    match &shape.form {
        Form::Sync | Form::Async => call,
        Form::AsyncBlock(Packaging::ArgumentOf(callee)) => quote!(#callee(async move { #call })),
        Form::AsyncBlock(Packaging::FollowedBy(rest)) => quote!(async move { #call } #rest),
    }
}

struct Layers<'a> {
    plan: &'a Plan,
    shape: &'a Shape,
    output: Option<Type>,
    arguments: Arguments,
    expressions: String,
}

impl Layers<'_> {
    fn is_async(&self) -> bool {
        !matches!(self.shape.form, Form::Sync)
    }

    fn call(&self, sig: &Signature) -> TokenStream {
        let Layers { plan, output, .. } = self;
        let krate = &plan.krate;
        let Some(scope) = &plan.scope else {
            return self.keep_connections(&self.body());
        };
        let options = scope::compute(krate, &scope.flow);
        let returns = quote!(#krate::__private::returns::<#output, _, _>());
        if self.shape.returns() == Returns::Result && scope.map_err.is_none() {
            let scope = scope::build(plan, scope, &sig.ident, &returns, output);
            let result = self.scoped(&scope, &self.body());
            return quote!(#options #result);
        }
        // One trait check, on the return type, stands for every place that needs a `Result`.
        let alias = local("alias").into_token_stream();
        let adapt = if self.is_async() {
            quote!(future)
        } else {
            quote!(closure)
        };
        let (built, body) = (
            scope::build(plan, scope, &sig.ident, &alias, output),
            self.body(),
        );
        let result = self.scoped(&built, &quote!(#alias.#adapt(#body)));
        let Some(map_err) = &scope.map_err else {
            return quote!(#options let #alias = #returns; #alias.restore(#result));
        };
        let convert = local("convert");
        quote! {
            #options
            let #alias = #krate::__private::maps::<#output, _, _>();
            let #convert = #alias.converter(#map_err);
            #alias.restore(#result, #convert)
        }
    }

    /// An expression for the result of running `body`, a closure or a future, in `scope`.
    fn scoped(&self, scope: &TokenStream, body: &TokenStream) -> TokenStream {
        let keeps = self.plan.keeps_connections;
        let Some(retries) = self.plan.retries() else {
            let run = self.run(scope, body);
            return match (keeps, self.is_async()) {
                (false, _) => self.finish(run),
                (true, false) => self.keep_connections(&quote!(move || #run)),
                // No async block in between: each one brings a call chain nearer to the
                // compiler's recursion limit.
                (true, true) => self.keep_connections(&run),
            };
        };
        let attempts = self.run_attempts(scope, &scope::retries(retries), body);
        match (keeps, self.is_async()) {
            (false, _) => attempts,
            (true, false) => self.keep_connections(&quote!(move || #attempts)),
            (true, true) => self.keep_connections(&quote!(async move #attempts)),
        }
    }

    fn run_attempts(
        &self,
        scope: &TokenStream,
        retries: &TokenStream,
        body: &TokenStream,
    ) -> TokenStream {
        let krate = &self.plan.krate;
        let Arguments {
            before_attempts,
            each_attempt,
            ..
        } = &self.arguments;
        let (attempts, result) = (local("attempts"), local("result"));
        let attempt = self.finish(self.run(&attempts.to_token_stream(), body));
        let runner = match self.plan.has_key() {
            true => quote!(OnceAttempts),
            false => quote!(Attempts),
        };
        // A loop here, not a closure called many times: an attempt may borrow the arguments.
        quote!({
            let mut #attempts = #krate::__private::#runner::new(#scope, #retries);
            #before_attempts
            loop {
                #each_attempt
                if let ::core::option::Option::Some(#result) = #attempt {
                    break #result;
                }
            }
        })
    }

    fn run(&self, runner: &TokenStream, body: &TokenStream) -> TokenStream {
        if self.is_async() {
            quote_spanned!(self.blame()=> (#runner).run_async(#body))
        } else {
            quote_spanned!(self.blame()=> #runner.run(#body))
        }
    }

    fn keep_connections(&self, body: &TokenStream) -> TokenStream {
        let krate = &self.plan.krate;
        if self.is_async() {
            self.finish(quote_spanned!(self.blame()=> (#krate::keep_connections_async)(#body)))
        } else {
            quote!(#krate::keep_connections(#body))
        }
    }

    fn finish(&self, mut call: TokenStream) -> TokenStream {
        if self.is_async() {
            call.extend(quote_spanned!(self.blame()=> .await));
        }
        call
    }

    /// The error type's place. Each call that fails when it has no conversion gets this span, from
    /// its first token (hence the parentheses), and the compiler reports one error for a span.
    fn blame(&self) -> Span {
        let Some(result) = self.shape.output.as_ref().and_then(last_segment) else {
            return Span::call_site();
        };
        let has_two_arguments = matches!(
            &result.arguments,
            syn::PathArguments::AngleBracketed(list) if list.args.len() == 2
        );
        let error = last_type_argument(result)
            .filter(|_| has_two_arguments)
            .and_then(last_segment);
        shown_at(error.unwrap_or(result).ident.span())
    }

    /// The user's body as a closure or a future.
    fn body(&self) -> TokenStream {
        let Arguments {
            rebind,
            borrows_self,
            ..
        } = &self.arguments;
        let capture = (!borrows_self).then(|| quote!(move));
        let mut body = self.shape.body.clone();
        if matches!(self.shape.form, Form::AsyncBlock(_)) {
            if *borrows_self {
                body = reborrow_async_trait_self(&body);
            }
            if !self.expressions.is_empty() {
                body = allow_unused_async_trait_arguments(&body, &self.expressions);
            }
        }
        // The user's braces keep their span, and with it their edition's rule for temporaries.
        // As a match arm, they do not trip `unused_braces`.
        let body = quote!(#rebind match () { () => #body });

        let output = self.output.clone().unwrap_or_else(|| parse_quote!(()));
        if !self.is_async() {
            return quote!(#capture || -> #output { #body });
        }
        // An async block cannot declare its type, which `?` and coercions need. A `return` that
        // never runs does it.
        let value = local("value");
        let declare = (!matches!(bare(&output), Type::Never(_) | Type::Infer(_))).then(|| {
            quote! {
                if let ::core::option::Option::Some(#value) = ::core::option::Option::None::<#output> {
                    return #value;
                }
            }
        });
        quote!(async #capture { #declare #body })
    }
}

/// The type with `_` for each `impl Trait`, which only a signature may contain.
fn nameable(ty: &Type) -> Type {
    struct Infer;
    impl VisitMut for Infer {
        fn visit_type_mut(&mut self, ty: &mut Type) {
            match bare(ty) {
                Type::ImplTrait(_) => *ty = parse_quote!(_),
                _ => visit_mut::visit_type_mut(self, ty),
            }
        }
    }
    let mut ty = ty.clone();
    Infer.visit_type_mut(&mut ty);
    ty
}
