//! Traces: one tab-separated line for each request, as `docs/traces.md` lays them out.
//!
//! Each line goes to the host in one write, so a crash costs at most the last of them.

mod writer;
mod reader;
#[cfg(test)]
mod tests;

use std::time::Duration;

use super::{Content, Operation, Sector, Tag};
use crate::units::name_in;
pub use reader::{Reader, TraceEntry};
pub use writer::Trace;

/// What a trace begins with. The version follows.
const SIGNATURE: &str = "# platterfs trace ";
const VERSION: u32 = 1;
const COLUMNS: &str = "time_us\tevent\tsector\tsectors\tcylinder\tseek\twait_us\tdisk_us\tkind\tfile\tnote";

const EVENTS: [(&str, Event); 4] = [
    ("read", Event::Request(Operation::Read)),
    ("write", Event::Request(Operation::Write)),
    ("flush", Event::Request(Operation::Flush)),
    ("hit", Event::CacheHit),
];

const CONTENTS: [(&str, Content); 7] = [
    ("-", Content::Unknown),
    ("data", Content::Data),
    ("inode", Content::Inode),
    ("directory", Content::Directory),
    ("bitmap", Content::Bitmap),
    ("journal", Content::Journal),
    ("superblock", Content::Superblock),
];

/// The `event` column of a line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    Request(Operation),
    /// A read that a cache answered, so that the disk never saw it.
    CacheHit,
}

impl Event {
    pub fn name(self) -> &'static str {
        name_in(&EVENTS, self)
    }
}

/// One request or cache hit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TraceRecord {
    /// When the head had served it, on the drive's clock.
    pub time: Duration,
    pub event: Event,
    pub first: Sector,
    pub sectors: u64,
    pub seek_cylinders: u64,
    /// From its arrival to its answer.
    pub wait: Duration,
    /// The part of the wait in which the head worked for it.
    pub disk_time: Duration,
    pub tag: Tag,
    pub failed: bool,
    /// The track buffer answered, so the head did not go to these sectors.
    pub is_buffered: bool,
}

impl TraceRecord {
    /// An event that succeeded and cost nothing.
    pub fn new(time: Duration, event: Event, first: Sector, sectors: u64, tag: Tag) -> Self {
        let (wait, disk_time) = (Duration::ZERO, Duration::ZERO);
        Self {
            time,
            event,
            first,
            sectors,
            seek_cylinders: 0,
            wait,
            disk_time,
            tag,
            failed: false,
            is_buffered: false,
        }
    }
}

/// The word for `content` in the `kind` column.
pub fn kind_name(content: Content) -> &'static str {
    name_in(&CONTENTS, content)
}
