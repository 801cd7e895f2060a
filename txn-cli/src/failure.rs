//! How a command ends.

use std::process::ExitCode;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Well,
    NeedsAttention,
}

impl Verdict {
    pub fn well_if(is_well: bool) -> Verdict {
        match is_well {
            true => Verdict::Well,
            false => Verdict::NeedsAttention,
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("{0}")]
    WrongCall(String),
    #[error("{0}")]
    Refused(String),
    #[error(transparent)]
    Database(#[from] txn_core::Error),
    #[error(transparent)]
    System(#[from] std::io::Error),
}

impl Failure {
    pub fn exit_code(&self) -> ExitCode {
        match self {
            Failure::WrongCall(_) => ExitCode::from(2),
            _ => ExitCode::FAILURE,
        }
    }
}
