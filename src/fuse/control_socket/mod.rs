//! How commands reach a mount's daemon: one Unix socket, outside the mount, so a stalled disk is no obstacle.
//!
//! The socket is abstract, so it vanishes with the daemon. Its name has the mount's device number, by
//! which a client finds it, and a random part, so that no other process can bind it first. Any user
//! can bind a similar name, so each end checks with SO_PEERCRED that the other is the mount's owner or root.
//!
//! A connection carries one request and its reply, each a line of JSON.

mod table;
mod messages;
mod snapshot;
mod listeners;
mod client;
mod server;

pub use crate::fs::stats::Stats;
pub use client::ControlClient;
pub use listeners::listening_at;
pub use messages::{FaultRequest, receive, send};
pub use server::{ControlServer, Daemon};
pub use table::{MountPoint, SUBTYPE};
