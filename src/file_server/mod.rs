//! The command front end: the file protocol, its users, and the shell that speaks it.
//!
//! A request goes from [`conversation`] (bytes) through [`request`] (a command) and [`session`] (who asks,
//! and from where) to [`files`], which calls the file system. That alone decides what a user may do with a
//! file. No lock is held around a command, and a change is durable before it is acknowledged.

mod words;
mod verbs;
mod refusal;
mod mode;
mod request;
mod listing;
mod keys;
mod seats;
mod identity;
mod users;
mod lease;
mod volume;
mod files;
mod server;
mod session;
mod conversation;
pub mod shell;
#[cfg(test)]
mod tests;

#[cfg(fuzzing)]
pub use request::fuzz;
pub use server::{PORT, Server, Settings};
