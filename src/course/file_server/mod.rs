//! The file server: it serves the file protocol of `docs/file-protocol.md`, and keeps that protocol's users.
//!
//! A request goes from [`conversation`] (bytes) through [`protocol`] (a command) and [`session`] (the user and
//! the working directory) to [`files`], which calls the file system.
//!
//! - Only the file system decides what a user may do with a file, so the mount and the server agree.
//! - A change is durable before its `Yes` is sent.
//! - No lock is held around a command, so a slow client delays no other.

pub mod protocol;
mod keys;
mod quota;
mod identity;
mod users;
mod fence;
mod volume;
mod files;
mod server;
mod session;
mod conversation;
#[cfg(test)]
mod tests;

pub use identity::on_host as user_on_host;
#[cfg(fuzzing)]
pub use protocol::request::fuzz;
pub use server::{PORT, Server, Settings};
