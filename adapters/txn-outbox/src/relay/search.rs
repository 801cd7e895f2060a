//! Choosing which messages to claim. Three sources take turns.
//!
//! - **The news** are the rows above a cursor, by age. So each row is passed once, dead or alive.
//! - **Revisits** are to the keys that the cursor passed while this relay held them.
//! - **A lap** goes round the lanes, for whatever else lies behind the cursor: a late commit, a message
//!   that is due again, or one that was given back. It leaves a blocked lane after one page.
//!
//! None of this decides the order of a key's messages. Each claim checks that.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use txn_core::{Error, Isolation};

use super::hand::{CALL, Hand, Room};
use super::settings::Settings;
use crate::table::{Front, Page, Position, SKIPPED_LANES, Table, Waiting};

const SMALLEST_PAGE: usize = 128;
const LARGEST_PAGE: usize = 1024;
const REVISITS_AT_ONCE: usize = 16;
/// A lap finds those that do not fit.
const MOST_REVISITS: usize = 10_000;
/// The news skip a blocked lane that has this many rows in one page.
const CROWD: usize = 16;
/// They sort before and after every lane.
const FIRST_LANE: &str = "-";
const LAST_LANE: &str = "~";

#[derive(Clone, Copy, PartialEq)]
enum Source {
    News,
    Revisits,
    Lap,
}

#[derive(Default)]
pub(super) struct Search {
    cursor: i64,
    pub has_news: bool,
    skipped: Vec<String>,
    /// Each with the id to start at.
    revisits: BTreeMap<String, i64>,
    lap: Option<Position>,
    /// How long laps have read in vain.
    pub wasted: Duration,
    turn: usize,
}

/// What one page offers.
#[derive(Default)]
pub(super) struct Choice {
    pub rows: Vec<Waiting>,
    /// Some may be behind a message that cannot be seen yet.
    pub may_hide: bool,
    /// The first row that there was no room for.
    left_at: Option<usize>,
    passed: BTreeMap<String, usize>,
}

impl Search {
    pub fn start_lap(&mut self) {
        self.lap = (self.cursor > 0).then(|| (FIRST_LANE.to_owned(), 0));
    }

    pub fn is_on_a_lap(&self) -> bool {
        self.lap.is_some()
    }

    pub fn has_more(&self, hand: &Hand) -> bool {
        self.has_news || self.lap.is_some() || self.revisits.keys().any(|it| !hand.holds_key(it))
    }

    /// Reads one page of the source whose turn it is, and moves on past what it chooses.
    pub async fn step(
        &mut self,
        table: &Table,
        settings: &Settings,
        room: &Room,
    ) -> Result<Choice, Error> {
        let free = self
            .revisits
            .iter()
            .filter(|it| !room.held_keys.contains(it.0));
        let revisits = Vec::from_iter(
            free.take(REVISITS_AT_ONCE)
                .map(|(lane, id)| (lane.clone(), *id)),
        );
        let sources = [
            (Source::News, self.has_news),
            (Source::Revisits, !revisits.is_empty()),
            (Source::Lap, self.lap.is_some()),
        ];
        let Some(turn) = (self.turn..self.turn + 3)
            .map(|it| it % 3)
            .find(|it| sources[*it].1)
        else {
            return Ok(Choice::default());
        };
        self.turn = turn + 1;
        let source = sources[turn].0;
        let rows_in = |work: usize| work.div_ceil(CALL) * settings.largest_batch();
        let size = rows_in(room.work).clamp(SMALLEST_PAGE, LARGEST_PAGE);

        let read = async {
            let (started, mut page) = (Instant::now(), Page::default());
            match (source, &self.lap) {
                (Source::Lap, Some(from)) => {
                    page.rows = table.by_lane(from, LAST_LANE, self.cursor, size).await?
                }
                (Source::Revisits, _) => {
                    let size = rows_in(room.work_for_a_key).min(size);
                    for from in &revisits {
                        page.rows
                            .extend(table.by_lane(from, &from.0, i64::MAX, size).await?);
                    }
                    page.rows.sort_by_key(|it| it.id);
                }
                _ => page = table.by_age(self.cursor, &self.skipped, size).await?,
            }
            let mut seen = BTreeSet::new();
            let firsts = (page.rows.iter()).filter(|it| it.has_key() && seen.insert(&it.lane));
            let firsts = firsts.filter(|it| {
                !room.held_keys.contains(&it.lane) && settings.batch_for(it).is_some()
            });
            let fronts = table
                .fronts(&Vec::from_iter(firsts.map(|it| it.id)), None)
                .await?;
            Ok((page, fronts, started.elapsed()))
        };
        let (page, fronts, time) = table.sql.reading(Isolation::ReadCommitted, read).await?;

        if source == Source::Revisits {
            revisits
                .iter()
                .for_each(|it| _ = self.revisits.remove(&it.0));
        }
        let choice = self.choose(&page.rows, &fronts, settings, room, !table.is_coordinated());
        let rest = &page.rows[choice.left_at.unwrap_or(page.rows.len())..];
        let last = page.rows.last().filter(|_| page.rows.len() == size);
        match source {
            Source::News => self.pass_news(rest.first(), last, &page, &choice),
            Source::Lap => {
                self.wasted += if choice.rows.is_empty() {
                    time
                } else {
                    Duration::ZERO
                };
                self.pass_lanes(rest.first(), last, settings, &choice);
            }
            Source::Revisits => {
                let lasts = BTreeMap::from_iter(choice.rows.iter().map(|it| (&it.lane, it.id)));
                lasts
                    .into_iter()
                    .for_each(|(lane, id)| self.revisit(lane, id.saturating_add(1)));
                rest.iter().for_each(|it| self.revisit(&it.lane, it.id));
            }
        }
        Ok(choice)
    }

    /// Several messages of one key may be claimed together, unless the relay would have to wait for other
    /// databases between them.
    fn choose(
        &mut self,
        rows: &[Waiting],
        fronts: &BTreeMap<i64, Front>,
        settings: &Settings,
        room: &Room,
        takes_runs: bool,
    ) -> Choice {
        let (mut choice, mut work, mut takes_suspect) = (Choice::default(), 0, room.takes_suspect);
        // For each key so far, how much more work it may add, unless it is blocked.
        let mut keys = BTreeMap::<&str, Option<usize>>::new();
        for (at, row) in rows.iter().enumerate() {
            if work >= room.work {
                choice.left_at = Some(at);
                break;
            }
            let batch = settings
                .batch_for(row)
                .filter(|_| !room.held.contains(&row.id));
            let batch = batch.filter(|_| takes_suspect || !row.is_suspect());
            let allowance = match (keys.get(&*row.lane), fronts.get(&row.id)) {
                _ if !row.has_key() => Some(room.work),
                (Some(Some(left @ 1..)), _) if row.can_follow() => Some(*left),
                (Some(None), _) => None,
                (None, Some(front)) if front.is_held => None,
                (
                    None,
                    Some(Front {
                        first: Some(first), ..
                    }),
                ) if *first < row.id => {
                    self.revisit(&row.lane, *first);
                    None
                }
                (None, Some(front)) => {
                    choice.may_hide |= front.may_hide;
                    Some(if takes_runs && !row.is_suspect() {
                        room.work_for_a_key
                    } else {
                        0
                    })
                }
                (None, None) if !room.held_keys.contains(&row.lane) => None,
                _ => {
                    self.revisit(&row.lane, row.id);
                    None
                }
            };
            let cost = batch.map(|it| CALL.div_ceil(it));
            let left = allowance
                .zip(cost)
                .map(|(allowance, cost)| allowance.saturating_sub(cost));
            keys.insert(&row.lane, left);
            match cost.filter(|_| left.is_some()) {
                Some(cost) => {
                    work += cost;
                    takes_suspect &= !row.is_suspect();
                    choice.rows.push(row.clone());
                }
                None => *choice.passed.entry(row.lane.clone()).or_default() += 1,
            }
        }
        choice
    }

    fn revisit(&mut self, lane: &str, id: i64) {
        if self.revisits.len() < MOST_REVISITS {
            let from = self.revisits.entry(lane.to_owned()).or_insert(id);
            *from = id.min(*from);
        }
    }

    /// `last` is the last row of a page that is full.
    fn pass_news(
        &mut self,
        unused: Option<&Waiting>,
        last: Option<&Waiting>,
        page: &Page,
        choice: &Choice,
    ) {
        let stop = unused.map(|it| it.id - 1).or(last.map(|it| it.id));
        self.cursor = stop.or(page.newest).unwrap_or(self.cursor);
        self.has_news = stop.is_some();
        let crowds = choice.passed.iter().filter(|it| *it.1 >= CROWD);
        self.skipped.splice(..0, crowds.map(|it| it.0.clone()));
        self.skipped
            .truncate(if self.has_news { SKIPPED_LANES } else { 0 });
    }

    fn pass_lanes(
        &mut self,
        unused: Option<&Waiting>,
        last: Option<&Waiting>,
        settings: &Settings,
        choice: &Choice,
    ) {
        let past = |last: &Waiting| {
            let goes_on = !last.has_key() && settings.handlers.contains_key(&*last.name);
            (
                last.lane.clone(),
                if goes_on {
                    last.id.saturating_add(1)
                } else {
                    i64::MAX
                },
            )
        };
        self.lap = unused.map(|it| (it.lane.clone(), it.id)).or(last.map(past));
        if let Some(taken) = choice
            .rows
            .last()
            .filter(|it| it.has_key() && last.is_some_and(|last| last.id == it.id))
        {
            self.revisit(&taken.lane, taken.id.saturating_add(1));
        }
    }
}
