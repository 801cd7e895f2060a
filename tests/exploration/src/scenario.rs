//! Which resources there are, and what the transaction does with them.

pub const NAMES: [&str; 3] = ["a", "b", "c"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Holds decisions, and cannot prepare.
    Sqlite,
    /// Does both, and gives receipts.
    Postgres,
    /// Does both. It names its branch early unless it is the holder, and no one else can finish it while it is connected.
    Xa,
    /// The same, as an earlier release left it: its branch's id lists these holders.
    EarlierXa(&'static str),
    /// Such a release's holder on MariaDB with a binary log, whose commit prepares first.
    LoggedXa(&'static str),
    /// Only prepares.
    Files,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Use {
    Writes,
    /// Says so in `changes`.
    Reads,
    /// Says that it only read when it is asked to prepare.
    VotesReadOnly,
    /// Is registered, and not used.
    Idle,
}

/// A defect in the resources, which the search has to notice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Defect {
    /// The probe does not wait for an uncommitted decision.
    PlainRead,
    /// A pass gets its first listing again, so from before it read the decisions.
    StaleListing,
}

#[derive(Clone, Copy, Debug)]
pub struct Scenario {
    /// In order of registration and of use.
    pub resources: &'static [(Kind, Use)],
    /// How many errors, lost answers and lost connections one history may have. Crashes and
    /// timeouts of a probe are not counted.
    pub faults: u8,
    /// Whether the calls of recovery may be among those that fail.
    pub recovery_fails: bool,
    pub defect: Option<Defect>,
}

impl Scenario {
    pub const fn of(resources: &'static [(Kind, Use)]) -> Scenario {
        Scenario {
            resources,
            faults: 0,
            recovery_fails: false,
            defect: None,
        }
    }
}
