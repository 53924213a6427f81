//! Tells what a mount did while a command ran.
//!
//! The daemon listens at three levels, and puts what it hears into one list of [`StoryStep`]s:
//!
//! | level | gives |
//! | --- | --- |
//! | the file system | each operation, as it ends |
//! | the journal | each commit, and the blocks that it changes, as they were and as they are |
//! | the drive | each read, write and flush, and the head's move for it |
//!
//! Invariants:
//! - Nothing is inferred from what an operation ought to do. A changed inode, entry, extent or bit is a
//!   difference between two versions of a block.
//! - Listening sends no request through the cache or the drive, so it moves no head and no counter.

mod step;
mod changes;
mod names;
mod recorder;
mod lines;
mod tell;

pub use recorder::StoryRecorder;
pub use step::{Ending, StoryStep};
pub use tell::Story;
