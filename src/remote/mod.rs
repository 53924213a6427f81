//! Disks across a network: the disk server, and the client that makes a served disk a [`Disk`].
//!
//! [`Disk`]: crate::disk::Disk

pub mod net;
pub mod framing;
pub mod sectors;
mod nbd;
mod server;
mod client;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
#[cfg(test)]
mod tests;

pub use client::course::{after_yes, ask, parse_sector, parse_shape};
pub use client::{Address, RECONNECT_FOR, RemoteDisk, Route, Visitor};
pub use nbd::PORT as NBD_PORT;
pub use server::DiskServer;
