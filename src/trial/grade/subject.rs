//! What the runner needs of a thing that it marks.

use std::time::Duration;

use super::checks::Delivery;
use super::expected::{Expected, Reader};

/// Why a step got no reply. Each has its explanation, of one line or more.
pub enum Trouble {
    /// It is no fault of the program's.
    CannotRun(String),
    /// A crash, a hang, or a reply that cannot be read. The connection is of no more use.
    Breakdown(String),
}

/// One client's part in a step.
pub struct Move<'a> {
    pub client: usize,
    pub request: &'a [u8],
    pub delivery: Delivery,
    pub expected: &'a Expected,
    pub timeout: Duration,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum CheckEnd {
    Passed,
    Failed,
    BrokeDown,
}

pub trait Subject {
    /// A line that says what it was taken to be.
    fn dialect(&self) -> String;

    fn reader(&self) -> Reader;

    /// The numbers that placeholders may name.
    fn numbers(&self) -> Vec<(&'static str, i64)> {
        Vec::new()
    }

    /// Whether a condition of `when` holds.
    fn meets(&self, condition: &str) -> bool;

    /// Makes it ready for a check whose names start with `stem`, whatever earlier checks did to it.
    fn begin(&mut self, stem: &str) -> Result<(), String>;

    /// Returns the request as it was sent.
    fn send(&mut self, step: &Move) -> Result<Vec<u8>, Trouble>;

    fn receive(&mut self, step: &Move) -> Result<Vec<u8>, Trouble>;

    /// Fails if it has not outlived the check's last step.
    fn check_alive(&mut self) -> Result<(), Trouble>;

    fn end(&mut self, end: CheckEnd);
}
