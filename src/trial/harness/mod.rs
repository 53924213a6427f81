//! What the commands that run a user's programs have in common: one process runner, one shrinker and one
//! progress bar, the handling of Ctrl-C, and the printing of reports.

pub mod interrupt;
pub mod printing;
pub mod progress;
pub mod junit;
pub mod shrink;
pub mod namespace;
pub mod group;
pub mod capture;
pub mod process;
#[cfg(feature = "cli")]
pub mod keeper;

use anyhow::{Context, Result};

use crate::text::shown;

/// A temporary directory whose name starts with `prefix`. Its path has no symbolic link in it, so it is the
/// path that `pwd` and the mount table show.
pub fn scratch_directory(prefix: &str) -> Result<tempfile::TempDir> {
    let parent = std::env::temp_dir();
    let make = || tempfile::Builder::new().prefix(prefix).tempdir_in(parent.canonicalize()?);
    make().with_context(|| format!("{}: cannot make a temporary directory (set TMPDIR)", shown(&parent)))
}
