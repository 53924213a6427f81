//! The public face of the crate. Whatever is public here must keep working in every later release.

mod disk;
mod files;
#[cfg(feature = "trial")]
mod trial;

pub use disk::Disk;
pub use files::{FileSystem, Metadata};
#[cfg(feature = "trial")]
pub use trial::{Ran, Trial, TrialVerdict};
