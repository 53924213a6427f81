//! The public face of the crate. Whatever is public here must keep working in every later release.

mod disk;
mod files;

pub use disk::Disk;
pub use files::{FileSystem, Metadata};
