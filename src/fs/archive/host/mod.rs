//! Directories of the host, as a source ([`read`]) and as a target ([`write`]).
//!
//! Every call takes an open directory and one name, and follows no link. So a path may have any length.

mod descent;
mod read;
mod write;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

pub use read::{HostTree, Stamp};
pub use write::unpack;

pub fn os(bytes: &[u8]) -> &OsStr {
    OsStr::from_bytes(bytes)
}
