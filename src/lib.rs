//! A POSIX file system on a simulated disk that you can watch, slow down and break.
//!
//! Most people use the `platterfs` command. This library is for programs that want the file system
//! without a mount: open a [`Disk`], format it, use a [`FileSystem`] by path, and cut the power.
//!
//! ```
#![doc = include_str!("../examples/power_cut.rs")]
//! ```

// Each module uses only those listed before it.
#[cfg(test)]
mod seeds;
mod text;
mod disk;
mod format;
mod error;
mod nowait;
mod remote;
mod attach;
mod cache;
mod journal;
mod store;
mod fs;
mod fsck;
mod inspect;
mod file_server;
mod control_socket;
mod fuse;
mod powercut;
mod harness;
mod compare;
mod crashtest;
mod report;
#[cfg(test)]
mod proof;
mod library;
mod cli;

pub use format::FileKind;
pub use library::{Disk, FileSystem, Metadata};

// For the binary and the fuzz targets. These are no part of the library's promise.
#[doc(hidden)]
pub use cli::main as run_command_line;
#[cfg(fuzzing)]
#[doc(hidden)]
pub mod fuzz {
    pub use crate::file_server::fuzz as file_requests;
    pub use crate::remote::fuzz::*;
}
