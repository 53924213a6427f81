//! Images as files: building one from a tree, unpacking one, and copying one that is in use.
//!
//! ```text
//! a directory (host)  ─┐                  ┌─ build:   a new file system
//! a tar       (tar)   ─┼─ tree: one walk ─┼─ tar:     a tar
//! a disk      (disk)  ─┘                  └─ host:    a directory
//! ```
//!
//! A [`snapshot`] copies blocks instead, and knows nothing of files.
//!
//! Invariants:
//! - A walk gives single names, in sorted order, and never follows a link. So no name leads out of its target, and
//!   the result does not depend on the order in which a source lists its files.
//! - A file that is being made has no name until it is whole and durable (see [`pending`]).
//! - File data passes through buffers of a fixed size.

mod tree;
mod salvage;
mod pending;
mod blocks;
mod host;
mod tar;
mod disk;
mod source;
mod fit;
mod draft;
mod fill;
mod target;
mod build;
mod export;
pub mod snapshot;

pub use build::{Recipe, build, build_empty, build_on};
pub use export::Export;
pub use source::Source;

/// Hears how long work goes.
pub trait Meter: Sync {
    /// A pass begins. Its length is 0 if that is not known.
    fn begin(&self, _pass: &'static str, _total_bytes: u64) {}
    fn advance(&self, _bytes: u64) {}
    /// Something was left out that the target has no place for.
    fn warn(&self, _line: String) {}
    /// Something could not be saved. The work goes on, and fails at its end.
    fn lose(&self, _line: String) {}
}

impl Meter for () {}
