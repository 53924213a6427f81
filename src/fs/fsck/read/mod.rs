//! Reads a disk that may be damaged. Each reader returns what it could parse, and reports what it could not.
//! A bad sector counts as damage. A reader fails only if the disk stops answering or is failing as a whole.
//!
//! The `Raw` types are read straight from the disk, without the cache and without trusting any pointer.

mod window;
mod medium;
mod superblocks;
mod volume;
mod inodes;
mod tree;
mod contents;

pub use contents::{
    Listing, each_extent, each_sums_item, file_extents, read_extents, read_sums, read_target, read_xattrs,
};
pub use inodes::{InodeBlock, InodeSlot};
pub use medium::{Health, RawMedium, immovable};
pub use tree::RawTree;
pub use volume::RawVolume;
