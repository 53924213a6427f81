//! Reading a disk that may be damaged. Each reader returns what it could make out, and says what it could not.
//! Only a failing disk is an error.

mod sectors;
mod superblocks;
mod journal;
mod volume;
mod inodes;
mod tree;
mod contents;

pub use contents::{Listing, read_attributes, read_extents, read_target};
pub use inodes::{InodeBlock, Slot};
pub use tree::Tree;
pub use volume::Volume;
