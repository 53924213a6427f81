//! The kernel's way in. It translates requests for `fs`, and decides nothing about files.
//!
//! A request is read by a thread of [`session`], translated in [`requests`], run by [`dispatch`] and
//! answered through [`replies`].
//!
//! The kernel checks permissions and ACLs, keeps file locks, and caches names, attributes, listings and
//! pages for as long as it likes: [`invalidate`] tells it when they are out of date, and [`resize`]
//! how long a file has become. Opening and closing a file send no request. Every write does, so sizes,
//! times and ENOSPC are ours. A store through a mapping does not: see [`mapped`].

mod caller;
mod bridge;
mod forgets;
mod resize;
mod invalidate;
mod mapped;
mod replies;
mod follow;
mod workers;
mod dispatch;
mod operations;
mod requests;
mod unmount;
mod session;
#[cfg(test)]
mod tests;

pub use fuser::{MountOption as Flag, SessionACL as Audience};
pub use session::{Mounted, Options, mount};
pub use unmount::{abort, detach, unmount};
