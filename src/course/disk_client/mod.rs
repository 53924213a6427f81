//! The course's two clients of a disk server: one that a person types at, and one that sends random requests.

mod sector_view;
pub mod shell;
pub mod random;
