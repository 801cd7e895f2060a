//! Refuses options that contradict each other.

use proc_macro2::Ident;
use syn::{Error, Expr, Pat, Result};

use crate::parse::{CommitOn, Flow, Given, Mode, Options};

/// Checks the attributes written on one item.
pub fn options(options: &Options) -> Result<()> {
    let commit_on = options
        .vote
        .as_ref()
        .and_then(|vote| vote.commit_on.as_ref());
    if let Some(CommitOn {
        pattern,
        guard: None,
    }) = commit_on.map(|given| &given.value)
    {
        no_catch_all_binding(pattern)?;
    }
    let Some(flow) = &options.flow else {
        return Ok(());
    };
    let in_vote = options.vote.as_ref().and_then(|vote| vote.map_err.as_ref());
    if let (Some(_), Some(second)) = (&flow.map_err, in_vote) {
        let text = "`map_err` is given twice; keep one";
        return Err(Error::new(second.name.span(), text));
    }
    needs_scope(flow.mode(), flow.map_err.as_ref().or(in_vote))?;
    for name in names(flow).chain(commit_on.map(|given| &given.name)) {
        needs_transaction(flow.mode(), Some(name))?;
    }
    if let Some(timeout) = (flow.timeout_ms.as_ref()).filter(|_| flow.mode() == Mode::Supported) {
        let text = "`timeout` cannot hold when a `supported` function has no transaction; \
                    use `required` or `mandatory`, or put it on the caller";
        return Err(Error::new(timeout.name.span(), text));
    }
    // A scope that only joins can still demand a level, time out and vote.
    needs_root(flow.mode(), flow.retry.as_ref().map(|given| &given.name))?;
    needs_root(
        flow.mode(),
        flow.read_only.as_ref().map(|given| &given.name),
    )?;
    match (&flow.manual, &options.vote) {
        (Some(manual), Some(_)) => Err(Error::new(
            manual.name.span(),
            "`manual` turns off the voting that `#[auto_complete]` asks for; keep one",
        )),
        _ => Ok(()),
    }
}

fn names(flow: &Flow) -> impl Iterator<Item = &Ident> {
    let names = [
        flow.isolation.as_ref().map(|given| &given.name),
        flow.read_only.as_ref().map(|given| &given.name),
        flow.timeout_ms.as_ref().map(|given| &given.name),
        flow.retry.as_ref().map(|given| &given.name),
        flow.manual.as_ref().map(|given| &given.name),
        flow.once.as_ref().map(|given| &given.name),
    ];
    names.into_iter().flatten()
}

/// `commit_on` may come from the function or from its impl block.
pub fn once(flow: &Flow, commits_on_errors: bool) -> Result<()> {
    let Some(once) = &flow.once else {
        return Ok(());
    };
    let text = if flow.mode() == Mode::Supported {
        "`once` cannot hold when a `supported` function has no transaction; use `required` or `mandatory`"
    } else if flow.read_only.is_some() {
        "`once` has to store its key, which `read_only` forbids; remove one"
    } else if commits_on_errors {
        "`once` stores no error, so work that `commit_on` commits would repeat; remove `commit_on`, \
         and return that outcome as `Ok`"
    } else {
        return Ok(());
    };
    Err(Error::new(once.name.span(), text))
}

/// Checks the attributes of an impl block.
pub fn block(options: &Options) -> Result<()> {
    if let Some(once) = options.flow.as_ref().and_then(|flow| flow.once.as_ref()) {
        let text = "with `once` here, all methods would share their keys; put it on each method";
        return Err(Error::new(once.name.span(), text));
    }
    self::options(options)
}

pub fn needs_transaction(mode: Mode, option: Option<&Ident>) -> Result<()> {
    let Some(option) = option.filter(|_| !mode.can_vote()) else {
        return Ok(());
    };
    let reason = match mode {
        Mode::Disabled => "makes no scope",
        _ => "runs without a transaction",
    };
    let text = format!(
        "`{option}` has no effect, as `{}` {reason}; remove one",
        mode.word()
    );
    Err(Error::new(option.span(), text))
}

/// A scope without a transaction can still fail, as `never` does.
pub fn needs_scope(mode: Mode, map_err: Option<&Given<Expr>>) -> Result<()> {
    let option = map_err.filter(|_| mode == Mode::Disabled);
    needs_transaction(mode, option.map(|given| &given.name))
}

fn needs_root(mode: Mode, option: Option<&Ident>) -> Result<()> {
    let Some(option) = option.filter(|_| !mode.can_begin()) else {
        return Ok(());
    };
    let mode = mode.word();
    let text = format!(
        "`{option}` has no effect, as `{mode}` never begins a transaction; \
         put it on the caller that does"
    );
    Err(Error::new(option.span(), text))
}

/// A lone variable matches everything, which is too much to commit by accident.
fn no_catch_all_binding(pattern: &Pat) -> Result<()> {
    match pattern {
        Pat::Or(or) => or.cases.iter().try_for_each(no_catch_all_binding),
        Pat::Ident(binding)
            if binding.subpat.is_none()
                && !binding.ident.to_string().starts_with(char::is_uppercase) =>
        {
            let text =
                "this variable matches every error; name a variant, or write `_` to mean all";
            Err(Error::new(binding.ident.span(), text))
        }
        _ => Ok(()),
    }
}
