//! A POSIX file system on a simulated disk that you can watch, slow down and break.
//!
//! Most people use the `platterfs` command. This library is for programs that want the file system
//! without a mount: open a [`Disk`], format it, use a [`FileSystem`] by path, and cut the power.
//!
//! ```
#![doc = include_str!("../examples/power_cut.rs")]
//! ```
//!
//! With the feature `trial`, `Trial` tests your own code against power cuts and calls that fail.

// The layers below the library also hold what only the command uses.
#![cfg_attr(not(feature = "cli"), allow(dead_code, unused_imports))]

// Each module uses only those listed before it.
#[cfg(test)]
mod seeds;
mod text;
mod units;
mod probe;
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
#[cfg(feature = "trial")]
mod name_index;
#[cfg(feature = "cli")]
mod fault_patterns;
#[cfg(feature = "cli")]
mod resize;
#[cfg(feature = "cli")]
mod inspect;
#[cfg(feature = "trial")]
mod stats;
#[cfg(feature = "cli")]
mod file_server;
#[cfg(feature = "cli")]
mod shell;
#[cfg(feature = "trial")]
mod control_socket;
#[cfg(feature = "trial")]
mod fuse;
#[cfg(feature = "cli")]
mod powercut;
#[cfg(feature = "trial")]
mod harness;
#[cfg(feature = "cli")]
mod compare;
#[cfg(feature = "trial")]
mod trial;
#[cfg(feature = "trial")]
mod crashtest;
#[cfg(feature = "trial")]
mod faulttest;
#[cfg(feature = "cli")]
mod report;
#[cfg(feature = "cli")]
mod explain;
#[cfg(feature = "cli")]
mod watch;
#[cfg(all(test, feature = "cli"))]
mod proof;
mod library;
#[cfg(feature = "cli")]
mod cli;

pub use format::FileKind;
pub use library::{Disk, FileSystem, Metadata};
#[cfg(feature = "trial")]
pub use library::{Ran, Trial, TrialVerdict};

// For the binary and the fuzz targets. These are no part of the library's promise.
#[cfg(feature = "cli")]
#[doc(hidden)]
pub use cli::main as run_command_line;
#[cfg(fuzzing)]
#[doc(hidden)]
pub mod fuzz {
    pub use crate::file_server::fuzz as file_requests;
    pub use crate::remote::fuzz::*;
}
