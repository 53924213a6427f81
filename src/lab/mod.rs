//! Experiments on file systems: comparing two, cutting the power, and charting a trace.

pub mod interrupt;
mod printing;
pub mod compare;
pub mod crashtest;
pub mod powercut;
pub mod report;
#[cfg(test)]
mod proof;
