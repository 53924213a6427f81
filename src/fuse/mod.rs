//! The kernel's way in. It translates requests for `fs`, and decides nothing about files.
//!
//! The way of a write and its fsync:
//! 1. A reader thread of [`session`] takes the WRITE from /dev/fuse, and [`requests`] decodes it.
//! 2. [`dispatch`] tries it on that thread. It calls `FileSystem::write` (`fs/ops/contents/write.rs`), which reserves
//!    space and keeps the data as dirty pages. [`replies`] sends the count.
//! 3. The FSYNC comes the same way to `FileSystem::fsync` (`fs/ops/write_back/sync.rs`). If the disk's flush would
//!    block, that says so before it does anything, and [`dispatch`] gives it to one of the [`workers`].
//! 4. fsync writes the pages back and commits the journal. Only then is the reply sent.
//!
//! The kernel checks permissions and ACLs, keeps file locks, and caches names, attributes, listings and pages.
//! [`invalidate`] tells it when a shell has made them out of date. Opening and closing a file send no request.
//! Every write(2) does, so `fs` decides sizes, times and ENOSPC. `-o writeback` turns both round.
//! What FUSE cannot express is in [`workarounds`].

pub mod control_socket;
pub mod powercut;
mod caller;
mod owner;
mod bridge;
mod workarounds;
mod invalidate;
mod replies;
mod workers;
mod dispatch;
mod flags;
mod ioctl;
mod trim;
mod requests;
mod unmount;
mod connect;
mod session;
#[cfg(test)]
mod tests;

use {bridge::Bridge, caller::Requester, dispatch::RequestError};

pub use connect::{KernelOptions, MS_NOSYMFOLLOW, given_device};
pub use fuser::SessionACL as Audience;
pub use session::{Mounted, mount};
pub use unmount::{abort, detach, unmount};
pub use workarounds::guardian::Guardian;
pub use workarounds::procfs::has_sys_admin;
pub use workarounds::syncs::{STALL_TIMEOUT, StallCheck};
