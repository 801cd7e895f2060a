//! Settles what a function's attributes and those of its impl block mean together.

use proc_macro2::Ident;
use quote::ToTokens;
use syn::ext::IdentExt;
use syn::{Error, Expr, Path, Result, Signature, parse_quote};

use crate::attribute::{Inherited, Written};
use crate::parse::{CommitOn, Flow, Mode, Options, Value};
use crate::shape::{Form, Returns, Shape};
use crate::validate;

/// Everything the expansion of one function needs to know about its attributes.
pub struct Plan {
    pub krate: Path,
    /// What errors call the function: `transfer`, or `Bank::transfer`.
    pub name: String,
    pub scope: Option<Scope>,
    pub keeps_connections: bool,
    /// Whether the function has no attribute of its own.
    pub only_inherited: bool,
}

pub struct Scope {
    pub flow: Flow,
    pub commit_on: Option<CommitOn>,
    pub map_err: Option<Expr>,
}

impl Plan {
    pub fn new(function: &Ident, written: &[Written], inherited: &[Inherited]) -> Result<Plan> {
        let own = Options::parse(written)?;
        let mut block = Options::parse(inherited.iter().flat_map(|block| &block.attributes))?;
        validate::options(&own)?;
        validate::options(&block)?;

        let krate = crate_path(own.krate.clone().or(block.krate.take()));
        if !inherited.iter().all(|block| block.covered) {
            block = Options::default();
        }
        let function = function.unraw();
        Ok(Plan {
            krate,
            name: match inherited.first() {
                Some(block) => format!("{}::{function}", block.type_name),
                None => function.to_string(),
            },
            keeps_connections: own.keeps_connections || block.keeps_connections,
            only_inherited: written.is_empty(),
            scope: scope(own, block)?,
        })
    }

    /// Refuses a function that cannot keep the promise.
    pub fn check(&self, sig: &Signature, shape: &Shape) -> Result<()> {
        let refuse = |tokens: &dyn ToTokens, problem: &str, remedy: &str| {
            let other_remedy = match (self.only_inherited, self.keeps_connections) {
                (true, false) => ", or mark the method `#[transactional(disabled)]`",
                (true, true) => ", or move the method to another impl block",
                (false, _) => "",
            };
            Err(Error::new_spanned(
                tokens,
                format!("{problem}; {remedy}{other_remedy}"),
            ))
        };
        if let Some(constness) = &sig.constness {
            return refuse(
                constness,
                "a `const fn` cannot open a scope",
                "remove `const`",
            );
        }
        if matches!(shape.form, Form::Sync)
            && let Some(future) = &shape.declared_future
        {
            return refuse(
                future,
                "the scope would end before this future runs",
                "write an `async fn`, or make the whole body one `async move` block",
            );
        }
        if self.scope.is_some() && shape.returns() == Returns::Other {
            let problem = "this function cannot report a failed commit";
            let tokens: &dyn ToTokens = match &shape.output {
                Some(output) => output,
                None => &sig.ident,
            };
            return refuse(tokens, problem, "return a `Result`");
        }
        Ok(())
    }

    pub fn wraps_body(&self) -> bool {
        self.scope.is_some() || self.keeps_connections
    }

    pub fn has_key(&self) -> bool {
        self.scope.as_ref().is_some_and(|it| it.flow.once.is_some())
    }

    pub fn retries(&self) -> Option<&Value<u32>> {
        Some(&self.scope.as_ref()?.flow.retry.as_ref()?.value)
    }
}

pub fn crate_path(given: Option<Path>) -> Path {
    given.unwrap_or_else(|| parse_quote!(::txn_core))
}

/// Each of the method's attributes replaces the block's of that name, and wins where it
/// disagrees with the block's other one.
fn scope(mut own: Options, mut block: Options) -> Result<Option<Scope>> {
    if [&own, &block]
        .iter()
        .all(|options| options.flow.is_none() && options.vote.is_none())
    {
        return Ok(None);
    }
    let mut flow = own.flow.or(block.flow).unwrap_or_default();
    let own_map_err = own.vote.as_mut().and_then(|vote| vote.map_err.take());
    validate::needs_scope(flow.mode(), own_map_err.as_ref())?;
    let block_vote = block.vote.as_mut().filter(|_| own.vote.is_none());
    let map_err = (own_map_err.or(flow.map_err.take()))
        .or_else(|| block_vote?.map_err.take())
        .map(|given| given.value);
    let vote = match own.vote {
        Some(vote) => {
            flow.manual = None;
            validate::needs_transaction(flow.mode(), vote.commit_on.as_ref().map(|on| &on.name))?;
            Some(vote)
        }
        None => block
            .vote
            .filter(|_| flow.mode().can_vote() && flow.manual.is_none()),
    };
    let commit_on = vote
        .and_then(|vote| vote.commit_on)
        .map(|given| given.value);
    validate::once(&flow, commit_on.is_some())?;
    Ok((flow.mode() != Mode::Disabled).then_some(Scope {
        flow,
        commit_on,
        map_err,
    }))
}
