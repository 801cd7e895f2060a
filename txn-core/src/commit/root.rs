//! The end of a transaction.
//!
//! 1. `before_commit` hooks and participants run, and may enlist more. Then it is sealed.
//! 2. Durable members flush, and volatile ones prepare.
//! 3. Durable members commit: one in a single phase, several through `two_phase`. This
//!    decides the outcome.
//! 4. Volatile members hear the outcome.

use std::pin::pin;
use std::sync::Arc;

use smallvec::SmallVec;

use super::level::{await_dependents, flush};
use super::outcome::{outcome_of, pass_point_of_no_return, refusal};
use super::two_phase;
use crate::observer;
use crate::participant::Vote;
use crate::participant::member::Member;
use crate::roster::plan::Plan;
use crate::state::{Hook, Phase, ROOT, Shared, Transaction, When};
use crate::support::{BoxError, Error, ErrorKind, discard, errors, report_failure};

/// How often participants may change one another in `before_commit` before that counts as a loop.
const ROUND_LIMIT: u32 = 10_000;

pub(crate) struct Commit<'a> {
    shared: &'a Arc<Shared>,
    /// Those that are still to hear the outcome, at their places in the state's list.
    members: SmallVec<[Option<Member>; 4]>,
    /// The first hook that has not been looked at.
    next_hook: usize,
    /// The outcome, once [`announce`](Self::announce) has returned, and the hooks that wait for it.
    pub outcome: Phase,
    pub after_hooks: Vec<Option<Hook>>,
}

/// What keeps a transaction from being sealed.
enum Due {
    Dependents,
    Hook(Hook),
    /// The members at these places have changed again, or else are new.
    Members(SmallVec<[usize; 2]>),
    Holder(Box<Plan>),
}

impl<'a> Commit<'a> {
    #[inline]
    pub fn new(shared: &'a Arc<Shared>) -> Commit<'a> {
        Commit {
            shared,
            members: SmallVec::new(),
            next_hook: 0,
            outcome: Phase::RolledBack,
            after_hooks: Vec::new(),
        }
    }

    /// Steps 1 to 3, which a rollback skips. `tidy` is called after each `before_commit`.
    pub async fn decide(&mut self, tidy: fn()) -> Result<(), Error> {
        let shared = self.shared;
        let root = || Transaction::at_root(shared);
        let mut rounds = 0;
        while let Some(due) = self.next_due_or_seal()? {
            match due {
                // Boxed, because every commit would pay for its size.
                Due::Dependents => Box::pin(await_dependents(&root())).await?,
                Due::Hook(hook) => {
                    let ran = shared.unless_doomed(ROOT, pin!(hook.run())).await?;
                    ran.map_err(|cause| refusal("a `before_commit` hook failed", cause))?;
                    tidy();
                }
                Due::Members(_) if rounds == ROUND_LIMIT => return Err(errors::never_settles()),
                Due::Members(changed) => {
                    rounds += 1;
                    let members = &self.members;
                    for member in changed.iter().filter_map(|&at| members.get(at)?.as_ref()) {
                        let work = pin!(member.before_commit());
                        shared.unless_doomed(ROOT, work).await?.map_err(vetoed)?;
                        tidy();
                    }
                }
                Due::Holder(promotion) => two_phase::enlist_holder(shared, &promotion)?,
            }
        }

        for member in self.members.iter().flatten().filter(|it| it.is_durable()) {
            flush(&root(), member).await?;
        }
        let mut present = self.members.iter_mut().filter(|place| place.is_some());
        if let (Some(sole), None) = (present.next(), present.next())
            && let Some(result) = offer_single_phase(shared, sole).await
        {
            return result;
        }
        for place in &mut self.members {
            if let Some(member) = place.as_ref().filter(|it| !it.is_durable()) {
                let vote = (shared.unless_doomed(ROOT, pin!(member.prepare_volatile()))).await?;
                if vote.map_err(vetoed)? == Vote::ReadOnly {
                    discard(place.take());
                }
            }
        }

        let is_promoted = shared.flags.promoted.get() && shared.state().durable.len() > 1;
        if is_promoted && let Some(plan) = { shared.state().promotion.clone() } {
            discard(self.members.iter_mut().filter_map(take_durable));
            return Box::pin(two_phase::commit(shared, &plan)).await;
        }
        pass_point_of_no_return(shared)?;
        match self.members.iter_mut().find_map(take_durable) {
            Some(durable) => outcome_of(durable.commit_single_phase().await.unwrap_or(Ok(()))),
            None => Ok(()),
        }
    }

    /// Looks and seals under one lock, so that no other thread's work can slip in between.
    fn next_due_or_seal(&mut self) -> Result<Option<Due>, Error> {
        let (mut state, _gate) = self.shared.settled_state();
        if state.levels.open[0].blocking > 0 {
            return Ok(Some(Due::Dependents));
        }
        state.levels.check_finished(ROOT, self.shared.header.root)?;
        while let Some(place) = state.hooks.get_mut(self.next_hook) {
            self.next_hook += 1;
            if let Some(hook) = place.take_if(|hook| hook.when == When::BeforeCommit) {
                return Ok(Some(Due::Hook(hook)));
            }
        }
        let first_new = self.members.len();
        state.hand_over(&mut self.members);
        let mut changed = state.take_changed();
        if !changed.is_empty() {
            if first_new > 0 {
                changed.sort_by_key(|&at| at >= first_new);
            }
            return Ok(Some(Due::Members(changed)));
        }
        if let Some(promotion) = state.lacking_holder() {
            return Ok(Some(Due::Holder(Box::new(promotion.clone()))));
        }
        self.shared.advance(&mut state, Phase::Preparing);
        Ok(None)
    }

    /// Step 4, after what `decide` gave, if it was called. The error is why a wanted commit failed,
    /// or that the outcome is in doubt.
    pub async fn announce(&mut self, decided: Option<Result<(), Error>>) -> Result<(), Error> {
        let shared = self.shared;
        self.outcome = match &decided {
            Some(Ok(())) => Phase::Committed,
            Some(Err(error)) if error.kind() == ErrorKind::InDoubt => Phase::InDoubt,
            _ => Phase::RolledBack,
        };
        let mut failure = decided.and_then(Result::err);
        self.close(failure.as_ref());

        if self.outcome == Phase::RolledBack {
            for member in self.members.iter_mut().filter_map(take_durable) {
                report_failure(member.rollback().await, "a rollback failed");
                discard([member]);
            }
            // A transaction that lost some of its work to an outside commit was not rolled back.
            let breach = shared
                .update(|state| (state.breach.clone()).inspect(|_| state.phase = Phase::InDoubt));
            match breach {
                Some(breach) => (self.outcome, failure) = (Phase::InDoubt, Some(breach)),
                None => self.members.reverse(),
            }
        }
        for member in self.members.iter().flatten() {
            let told = match self.outcome {
                Phase::Committed => member.commit_volatile().await,
                Phase::RolledBack => member.rollback().await,
                _ => member.in_doubt().await,
            };
            report_failure(told, "a participant failed on hearing the outcome");
        }
        discard(self.members.iter_mut().filter_map(Option::take));
        observer::end(shared, failure.as_ref());
        failure.map_or(Ok(()), Err)
    }

    /// Records the outcome, and takes the members and hooks out of the state.
    fn close(&mut self, failure: Option<&Error>) {
        let (mut state, gate) = self.shared.settled_state();
        self.shared.advance(&mut state, self.outcome);
        state.saw_conflict |= failure.is_some_and(Error::is_retryable);
        state.hand_over(&mut self.members);
        self.after_hooks = std::mem::take(&mut state.hooks);
        let kept = (self.shared.flags.changing.get()).then(|| state.take_members());
        drop((state, gate));
        self.shared.outlast_interrupts();
        kept.into_iter().for_each(discard);
    }
}

fn take_durable(place: &mut Option<Member>) -> Option<Member> {
    place.take_if(|member| member.is_durable())
}

/// Lets the only participant decide, if it will.
async fn offer_single_phase(
    shared: &Shared,
    sole: &mut Option<Member>,
) -> Option<Result<(), Error>> {
    if let Err(doom) = pass_point_of_no_return(shared) {
        return Some(Err(doom));
    }
    let Some(result) = sole.as_ref()?.commit_single_phase().await else {
        shared.state().phase = Phase::Preparing;
        // An alarm that rang meanwhile was ignored.
        shared.enforce_timeouts();
        return None;
    };
    discard(sole.take());
    Some(outcome_of(result))
}

fn vetoed(cause: BoxError) -> Error {
    refusal("a participant voted against the commit", cause)
}
