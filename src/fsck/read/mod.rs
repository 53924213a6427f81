//! Reading a disk that may be damaged. Each reader returns what it could make out, and says what it could not.
//! A bad sector is damage like any other. Only a disk that has stopped answering is an error.

mod medium;
mod superblocks;
mod volume;
mod inodes;
mod tree;
mod contents;

pub use contents::{Listing, read_attributes, read_extents, read_target};
pub use inodes::{InodeBlock, Slot};
pub use medium::{Health, Medium, immovable};
pub use tree::Tree;
pub use volume::Volume;
