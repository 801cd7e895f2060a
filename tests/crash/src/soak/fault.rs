//! The kinds of fault, and how common each is.

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    /// `pg_cancel_backend` or `KILL QUERY`, on a running statement.
    Cancel,
    /// `pg_terminate_backend` or `KILL CONNECTION`.
    KillSession,
    /// A connection closes in place of a request, or of its answer.
    Cut,
    /// A connection carries a request, and then nothing more.
    Silence,
    /// SIGKILL to a process that moves money.
    KillTeller,
    /// SIGKILL to a process that only recovers.
    KillRecoverer,
    /// SIGKILL to a server, which then starts again.
    Restart,
    /// SIGKILL to the primary. Its synchronous standby takes over.
    Promote,
    /// The same, once the standby has been down for longer than any commit's time limit.
    PromoteAfterOutage,
    /// The same, once a commit's wait for the absent standby has been cancelled. PostgreSQL reports
    /// that commit as a success, and the promotion loses it.
    PromoteAfterCancel,
}

impl Fault {
    /// What a soak delivers unless it is told otherwise.
    pub const USUAL: &[Fault] = Fault::ALL.split_at(8).0;

    pub const ALL: &[Fault] = &[
        Fault::Cancel,
        Fault::KillSession,
        Fault::Cut,
        Fault::Silence,
        Fault::KillTeller,
        Fault::KillRecoverer,
        Fault::Restart,
        Fault::Promote,
        Fault::PromoteAfterOutage,
        Fault::PromoteAfterCancel,
    ];

    pub fn named(name: &str) -> Option<Fault> {
        let mut all = Fault::ALL.iter().copied();
        all.find(|it| format!("{it:?}") == name)
    }

    /// Those that take seconds, or hold up a caller for as long, are rare.
    pub(super) fn weight(self) -> usize {
        match self {
            Fault::Cancel => 460,
            Fault::KillSession => 260,
            Fault::Cut => 245,
            Fault::KillTeller => 20,
            Fault::Silence => 6,
            Fault::Restart => 4,
            Fault::KillRecoverer => 3,
            Fault::Promote => 2,
            Fault::PromoteAfterOutage | Fault::PromoteAfterCancel => 1,
        }
    }
}
