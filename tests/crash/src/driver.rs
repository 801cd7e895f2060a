//! The libraries through which a worker reaches the servers.

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Driver {
    Sqlx,
    /// With sqlx for the other databases.
    TokioPostgres,
    DieselAsync,
    #[cfg(feature = "diesel-servers")]
    Diesel,
}

impl Driver {
    /// Those in this build.
    pub const ALL: &[Driver] = &[
        Driver::Sqlx,
        Driver::TokioPostgres,
        Driver::DieselAsync,
        #[cfg(feature = "diesel-servers")]
        Driver::Diesel,
    ];

    pub(crate) fn is_async(self) -> bool {
        matches!(
            self,
            Driver::Sqlx | Driver::TokioPostgres | Driver::DieselAsync
        )
    }

    pub(crate) fn named(name: &str) -> Option<Driver> {
        let mut all = Driver::ALL.iter().copied();
        all.find(|it| format!("{it:?}") == name)
    }
}
