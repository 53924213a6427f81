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

// Each module uses only those listed before it, which `tests/it/layers.rs` checks. First, what every wing shares.
#[cfg(test)]
mod seeds;
#[cfg(all(test, feature = "cli"))]
mod as_root;
mod text;
mod saved_text;
mod units;
mod proc;
mod signals;
mod ancestry;
mod probe;

// The wings, with the library's face beside them.
mod disk;
mod fs;
#[cfg(test)]
mod model;
#[cfg(feature = "cli")]
mod course;
#[cfg(feature = "trial")]
mod fuse;
#[cfg(feature = "trial")]
mod trial;
#[cfg(feature = "cli")]
mod view;
mod library;
#[cfg(feature = "cli")]
mod cli;

pub use fs::format::FileKind;
pub use library::{Build, Disk, FileSystem, Metadata};
#[cfg(feature = "trial")]
pub use library::{Ran, Trial, TrialVerdict};

// For the binary and the fuzz targets. These are no part of the library's promise.
#[cfg(feature = "cli")]
#[doc(hidden)]
pub use cli::main as run_command_line;
#[cfg(fuzzing)]
#[doc(hidden)]
pub mod fuzz {
    pub use crate::course::file_server::fuzz as file_requests;
    pub use crate::disk::remote::fuzz::*;
    pub use crate::fs::format::fuzz::superblock;
}
