//! Why the answer is `No`.

use super::verbs::Verb;
use super::words::shown;
use crate::fs::error::Error;

pub type Outcome<T = ()> = Result<T, Refusal>;

#[derive(Debug, PartialEq, Eq)]
pub struct Refusal {
    cause: String,
    /// The request was wrong in itself, so the command's usage goes with the cause.
    is_misuse: bool,
}

impl Refusal {
    pub fn because(cause: impl Into<String>) -> Self {
        Self { cause: cause.into(), is_misuse: false }
    }

    pub fn misuse(cause: impl Into<String>) -> Self {
        Self { cause: cause.into(), is_misuse: true }
    }

    /// Names the file or user concerned.
    pub fn about(self, name: &[u8]) -> Self {
        Self { cause: format!("{}: {}", shown(name), self.cause), ..self }
    }

    /// Adds a remedy or a consequence.
    pub fn and(self, remark: &str) -> Self {
        Self { cause: format!("{}; {remark}", self.cause), ..self }
    }

    pub fn reply(&self, verb: Option<&Verb>) -> String {
        match verb.filter(|_| self.is_misuse) {
            Some(verb) => format!("No {}; usage: {}", self.cause, verb.usage),
            None => format!("No {}", self.cause),
        }
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        use Error::*;
        let is_misuse =
            matches!(error, IsADirectory | NotADirectory | NameTooLong | SymlinkLoop | Invalid(_));
        Self { cause: error.to_string(), is_misuse }
    }
}

/// Lets `result.about(name)` name the file in an error.
pub trait About<T> {
    fn about(self, name: &[u8]) -> Outcome<T>;
}

impl<T, E: Into<Refusal>> About<T> for Result<T, E> {
    fn about(self, name: &[u8]) -> Outcome<T> {
        self.map_err(|error| error.into().about(name))
    }
}
