//! Looking at a disk: its structures, a recorded trace, the story of one command, and the live view.

pub mod inspect;
pub mod report;
pub mod explain;
pub mod watch;
