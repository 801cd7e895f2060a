//! The commands for unresolved transactions.

use serde_json::{Value, json};
use txn_core::TransactionId;
use txn_core::two_phase::{Operator, Report};

use crate::database::{leftovers, reachable, troubles};
use crate::failure::{Failure, Verdict};
use crate::screen::{Screen, Table, count, time};
use crate::transactions::{Outcome, Stuck, Subject, Survey};

pub async fn list(subject: Subject<'_>, screen: Screen) -> Result<Verdict, Failure> {
    show(subject, json!({}), leftovers(subject.all), screen).await
}

/// Prints what is unresolved now, with the fields of `done` and `more` problems.
async fn show(
    subject: Subject<'_>,
    mut done: Value,
    more: Vec<String>,
    screen: Screen,
) -> Result<Verdict, Failure> {
    let mut survey = Survey::of(subject).await;
    let stuck = survey.stuck().await?;
    let problems = [troubles(subject.all), survey.problems, more].concat();
    (done["transactions"], done["problems"]) = (json!(stuck), json!(problems));
    screen.json(&done)?;

    let titles = [
        "TRANSACTION",
        "COORDINATOR",
        "AGE",
        "OUTCOME",
        "BRANCHES",
        "HOLDER",
    ];
    Table::new(screen, titles).print(stuck.iter().map(|it| {
        let (age, outcome) = (
            it.age_seconds.map(time),
            format!("{:?}", it.outcome).to_lowercase(),
        );
        [
            it.id.clone(),
            it.coordinator.clone(),
            age.unwrap_or_default(),
            outcome,
            it.branches.join(","),
            it.holders.join(","),
        ]
    }))?;
    for Stuck {
        id,
        advice,
        sessions,
        ..
    } in &stuck
    {
        screen.line("")?;
        screen.line(format_args!("{id}: {advice}"))?;
        for it in sessions {
            let which = if it.is_certain {
                "session"
            } else {
                "perhaps session"
            };
            screen.line(format_args!(
                "  {which} {} on `{}` ({}); to end it: {}",
                it.id, it.database, it.client, it.end_with
            ))?;
        }
    }
    match (stuck.is_empty(), problems.is_empty()) {
        (true, true) => screen.line("No transaction is unresolved.")?,
        (true, false) => {
            screen.line("No unresolved transaction was found in what could be read.")?
        }
        _ => {}
    }
    screen.problems(&problems)?;
    Ok(Verdict::well_if(stuck.is_empty() && problems.is_empty()))
}

/// Under a wrong name a database would be asked about another's transactions, and know of none.
async fn survey_for_a_change(subject: Subject<'_>) -> Result<Survey<'_>, Failure> {
    let survey = Survey::of(subject).await;
    match survey.misnamed.first() {
        Some(fault) => Err(Failure::WrongCall(format!(
            "nothing was changed, since {fault}"
        ))),
        None => Ok(survey),
    }
}

pub async fn recover(subject: Subject<'_>, screen: Screen) -> Result<Verdict, Failure> {
    let (mut reports, mut problems) = (Vec::new(), Vec::new());
    let survey = survey_for_a_change(subject).await?;
    if let names @ [_, _, ..] = &Vec::from_iter(survey.operators().map(|it| it.0))[..] {
        screen.confirm(&[
            format!("This will recover for the coordinators `{}`.", names.join("`, `")),
            "If one of them means another database by one of your names, its transactions can be split. To choose one, add `--coordinator NAME`.".into(),
        ])?;
    }
    for (_, operator) in survey.operators() {
        reports.push(operator.recover().await?);
    }
    for database in reachable(subject.all).filter(|it| !it.leftovers.is_empty()) {
        database
            .handle
            .leftovers(true)
            .await?
            .iter()
            .try_for_each(|it| screen.line(it))?;
        problems.extend(database.handle.leftovers(false).await?);
    }
    conclude(subject, &reports, problems, screen).await
}

async fn conclude(
    subject: Subject<'_>,
    reports: &[Report],
    mut problems: Vec<String>,
    screen: Screen,
) -> Result<Verdict, Failure> {
    let sum = |field: fn(&Report) -> usize| reports.iter().map(field).sum::<usize>();
    let (committed, rolled_back) = (sum(|it| it.committed), sum(|it| it.rolled_back));
    screen.line(format_args!(
        "Committed {}, and rolled back {rolled_back}.",
        count(committed as u64, "branch", "branches")
    ))?;
    problems.extend(
        reports
            .iter()
            .flat_map(|it| &it.errors)
            .map(ToString::to_string),
    );
    show(
        subject,
        json!({ "committed": committed, "rolled_back": rolled_back }),
        problems,
        screen,
    )
    .await
}

async fn find(survey: &mut Survey<'_>, id: TransactionId) -> Result<(Stuck, Operator), Failure> {
    let stuck = survey
        .stuck()
        .await?
        .into_iter()
        .find(|it| it.id == id.to_string());
    let found = stuck.and_then(|stuck| {
        let (_, operator) = survey.operators().find(|it| it.0 == stuck.coordinator)?;
        Some((stuck, operator))
    });
    found.ok_or_else(|| {
        Failure::Refused(format!(
            "no database that can be read has {id} unresolved; see `txn branches`"
        ))
    })
}

pub async fn resolve(
    subject: Subject<'_>,
    id: TransactionId,
    commit: bool,
    screen: Screen,
) -> Result<Verdict, Failure> {
    let mut survey = survey_for_a_change(subject).await?;
    let (stuck, operator) = find(&mut survey, id).await?;
    let (holders, verb) = (
        stuck.holders.join("`, `"),
        if commit { "commit" } else { "roll back" },
    );
    // To leave one out is no proof that it is lost.
    let not_given = stuck
        .holders
        .iter()
        .find(|name| subject.all.iter().all(|it| it.name != **name));
    if matches!(stuck.outcome, Outcome::Commit | Outcome::Damaged) && !commit {
        return Err(Failure::Refused(format!(
            "{id} has committed, so it cannot be rolled back. {}",
            stuck.advice
        )));
    } else if let Some(name) = not_given {
        return Err(Failure::WrongCall(format!(
            "`{name}` may hold the decision; add `--db {name}=URL`, even if it is lost"
        )));
    } else if let Some(name) = stuck
        .holders
        .iter()
        .find(|it| survey.closed.contains(&***it))
    {
        return Err(Failure::Refused(format!(
            "`{name}` is not lost, and may hold the decision; mend what `txn status` says of it"
        )));
    }
    let mut plan = vec![format!(
        "This will {verb} the branches of {id} on `{}`.",
        stuck.branches.join("`, `")
    )];
    // A mistyped URL looks like a lost holder.
    for holder in subject
        .all
        .iter()
        .filter(|it| stuck.holders.contains(&it.name))
    {
        plan.push(match &holder.trouble {
            Some(trouble) => format!("Its holder {}.", trouble.text),
            None => format!(
                "Its holder `{}` is given as {}, which is up.",
                holder.name,
                holder.label()
            ),
        });
    }
    plan.push(format!("If the real `{holders}` has the other outcome, the transaction is split. This cannot be undone."));
    screen.confirm(&plan)?;
    let report = operator.resolve(id, commit).await?;
    let is_done = report.unresolved.is_empty() && report.errors.is_empty();
    // That the holder is down is no news here.
    conclude(subject, &[report], Vec::new(), screen).await?;
    Ok(Verdict::well_if(is_done))
}

pub async fn forget(
    subject: Subject<'_>,
    id: TransactionId,
    screen: Screen,
) -> Result<Verdict, Failure> {
    let (stuck, operator) = find(&mut survey_for_a_change(subject).await?, id).await?;
    if stuck.outcome != Outcome::Damaged {
        return Err(Failure::Refused(format!(
            "{id} is not damaged. {}",
            stuck.advice
        )));
    }
    screen.confirm(&[format!(
        "This will delete the only record that `{}` lacks its part of {id}.",
        stuck.branches.join("`, `")
    )])?;
    operator.forget(id).await?;
    show(
        subject,
        json!({ "forgotten": stuck.id }),
        Vec::new(),
        screen,
    )
    .await
}
