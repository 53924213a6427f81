//! The public face of the crate. Whatever is public here must keep working in every later release.

mod disk;
mod files;
mod images;
#[cfg(feature = "trial")]
mod trial;

pub use disk::Disk;
pub use files::{FileSystem, Metadata};
pub use images::Build;
#[cfg(feature = "trial")]
pub use trial::{Ran, Trial, TrialVerdict};
