//! Disks across a network: the disk server, and the client that makes a served disk a [`Disk`].
//!
//! [`net`] has the sockets and [`framing`] cuts their bytes into requests; the file server uses both too.
//! [`sectors`] and [`nbd`] define the two disk protocols, which [`server`] and [`client`] speak.
//!
//! No peer is trusted: every length that it sends is checked against a limit before memory is taken for it.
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

pub use client::course::{parse_sector, parse_shape, sector_bytes_in_hex};
pub use client::{Address, Contact, LABEL_BYTES, NOTICE_BYTES, RECONNECT_FOR, RemoteDisk, Route};
pub use nbd::{LockKind, PORT as NBD_PORT, WHOLE_DISK};
pub use server::{DiskServer, Permission, Warden};
