//! How an interpreted run ends without returning.

use crate::outcome::Outcome;

/// What ends a run early: an outcome, or something that cannot be interpreted.
pub enum Stop {
    Outcome(Outcome),
    Unsupported(anyhow::Error),
}

impl From<anyhow::Error> for Stop {
    fn from(error: anyhow::Error) -> Self {
        Self::Unsupported(error)
    }
}

/// The program has done something that CLIF gives no meaning.
pub fn broken(cause: &str) -> Stop {
    Stop::Outcome(Outcome::Crashed(cause.to_owned()))
}
