//! The Markdown tables, printed row by row, and the verdict on each target.

use crate::samples::{Pairs, Spread, median};

#[derive(Clone, Copy, Debug)]
pub enum Target {
    AtLeast(f64),
    AtMost(f64),
}

impl Target {
    fn is_met_by(self, figure: f64) -> bool {
        match self {
            Target::AtLeast(bound) => figure >= bound,
            Target::AtMost(bound) => figure <= bound,
        }
    }

    fn show(self, unit: &str) -> String {
        match self {
            Target::AtLeast(bound) => format!("≥ {bound}{unit}"),
            Target::AtMost(bound) => format!("≤ {bound}{unit}"),
        }
    }
}

/// What a row's target applies to.
pub enum Figure {
    Ratio(Spread),
    /// A count and its unit.
    Exact(f64, &'static str),
    /// The other side did not run.
    Unknown,
}

pub struct Row {
    pub name: String,
    pub ours: String,
    pub theirs: String,
    pub figure: Figure,
    pub target: Option<Target>,
}

impl Row {
    pub fn of_pairs(name: String, pairs: &Pairs, unit: &str, target: Option<Target>) -> Row {
        Row {
            name,
            ours: number(median(&pairs.ours)) + unit,
            theirs: number(median(&pairs.theirs)) + unit,
            figure: Figure::Ratio(pairs.ratio()),
            target,
        }
    }

    fn is_met(&self) -> Option<bool> {
        match self.figure {
            Figure::Ratio(Spread { middle: figure, .. }) | Figure::Exact(figure, _) => {
                Some(self.target?.is_met_by(figure))
            }
            Figure::Unknown => None,
        }
    }

    fn cells(self) -> [String; 7] {
        let verdict = match self.is_met() {
            Some(true) => "met",
            Some(false) => "MISSED",
            None => "",
        };
        let (figure, spread, unit) = match self.figure {
            Figure::Ratio(Spread { low, middle, high }) => {
                let spread = format!("{}–{}", number(low), number(high));
                (number(middle) + "x", spread, "x")
            }
            Figure::Exact(count, unit) => (format!("{count}{unit}"), String::new(), unit),
            Figure::Unknown => (String::new(), String::new(), "x"),
        };
        let target = self.target.map(|it| it.show(unit)).unwrap_or_default();
        let (name, verdict) = (self.name, verdict.into());
        [
            name,
            self.ours,
            self.theirs,
            figure,
            spread,
            target,
            verdict,
        ]
    }
}

/// At least three significant digits.
pub fn number(value: f64) -> String {
    let decimals = [1.0, 10.0, 100.0].iter().filter(|&&it| value < it).count();
    format!("{value:.decimals$}")
}

/// A median with its unit, and its quartiles in brackets.
pub fn with_quartiles(spread: Spread, unit: &str) -> String {
    let [low, middle, high] = [spread.low, spread.middle, spread.high].map(number);
    format!("{middle}{unit} ({low}–{high})")
}

#[derive(Default)]
pub struct Table {
    /// Held back until the first row, since a filter may leave a section with none.
    heading: Option<String>,
    /// One for each row.
    verdicts: Vec<Option<bool>>,
}

impl Table {
    pub fn start(&mut self, section: &str) {
        self.heading = Some(format!("\n## {section}\n\n"));
    }

    /// Adds a paragraph above the section's rows.
    pub fn explain(&mut self, text: &str) {
        let heading = self.heading.as_mut().expect("no row has been printed");
        *heading += &format!("{text}\n\n");
    }

    pub fn add(&mut self, row: Row) {
        self.verdicts.push(row.is_met());
        self.print(&COLUMNS, row.cells());
    }

    /// Adds a row with no target. All rows of a section must have the same columns.
    pub fn add_cells<const N: usize>(&mut self, columns: &[Column; N], cells: [String; N]) {
        self.verdicts.push(None);
        self.print(columns, cells);
    }

    fn print<const N: usize>(&mut self, columns: &[Column; N], cells: [String; N]) {
        if let Some(heading) = self.heading.take() {
            print!("{heading}");
            print_line(columns, columns.map(|(title, _)| title.into()));
            print_line(columns, columns.map(|(_, width)| "-".repeat(width)));
        }
        print_line(columns, cells);
    }

    pub fn is_empty(&self) -> bool {
        self.verdicts.is_empty()
    }

    /// A sentence on the targets, if any row had one.
    pub fn score(&self) -> String {
        let count = |met| self.verdicts.iter().filter(|&&it| it == Some(met)).count();
        match (count(true), count(false)) {
            (0, 0) => String::new(),
            (met, missed) => format!("Targets: {met} met, {missed} missed. "),
        }
    }
}

/// A title and a width.
pub type Column = (&'static str, usize);

const COLUMNS: [Column; 7] = [
    ("Work", 50),
    ("Ours", 10),
    ("Theirs", 22),
    ("Result", 8),
    ("Quartiles", 11),
    ("Target", 8),
    ("Verdict", 7),
];

fn print_line<const N: usize>(columns: &[Column; N], cells: [String; N]) {
    for (cell, &(_, width)) in cells.iter().zip(columns) {
        print!("| {cell:width$} ");
    }
    println!("|");
}

#[cfg(test)]
mod tests {
    use super::*;

    fn verdict(figure: Figure, target: Target) -> String {
        let [name, ours, theirs] = Default::default();
        let target = Some(target);
        let row = Row {
            name,
            ours,
            theirs,
            figure,
            target,
        };
        row.cells()[6].clone()
    }

    #[test]
    fn a_target_is_judged_on_the_unrounded_median() {
        let ratio = |middle| Figure::Ratio(Spread::of([0.0, middle, 9.0]));
        assert_eq!(verdict(ratio(0.96999), Target::AtLeast(0.97)), "MISSED");
        assert_eq!(verdict(ratio(0.97), Target::AtLeast(0.97)), "met");
        assert_eq!(verdict(ratio(1.001), Target::AtMost(1.0)), "MISSED");
        assert_eq!(verdict(Figure::Unknown, Target::AtMost(1.0)), "");
    }
}
