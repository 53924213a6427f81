//! How much to read for a miss.
//!
//! A seek costs as much as passing over a megabyte, so a miss brings its neighbours along. This looks
//! at addresses on the disk, not at files: a directory of small files is read ahead like one large file.

use std::collections::VecDeque;
use std::ops::Range;

use crate::format::{BlockNo, BlockSize};

const FIRST_WINDOW_BYTES: usize = 128 << 10;
const MAX_WINDOW_BYTES: usize = 2 << 20;
const MAX_STREAMS: usize = 8;

/// A recent read, which the next may continue.
struct ReadStream {
    end: BlockNo,
    window_blocks: u64,
}

pub struct ReadAhead {
    streams: VecDeque<ReadStream>,
    first_window_blocks: u64,
    max_window_blocks: u64,
}

impl ReadAhead {
    pub fn new(size: BlockSize, budget_blocks: usize) -> Self {
        let blocks = |bytes: usize| (bytes / size.bytes()).min(budget_blocks / 8) as u64;
        Self {
            streams: VecDeque::new(),
            first_window_blocks: blocks(FIRST_WINDOW_BYTES),
            max_window_blocks: blocks(MAX_WINDOW_BYTES),
        }
    }

    /// Returns the blocks within `bounds` to read when `wanted` are missing. A miss just ahead of a stream
    /// continues it, across the gap and with twice the window. Any other miss starts a stream.
    pub fn plan(&mut self, wanted: &Range<BlockNo>, bounds: &Range<BlockNo>) -> Range<BlockNo> {
        let continued = self.stream_before(wanted.start, bounds).and_then(|index| self.streams.remove(index));
        let (start, window_blocks) = match continued {
            Some(stream) => (stream.end, (stream.window_blocks * 2).min(self.max_window_blocks)),
            None => {
                let behind = wanted.start.0 % (self.first_window_blocks / 2);
                (BlockNo(wanted.start.0 - behind).max(bounds.start), self.first_window_blocks)
            }
        };
        let end = wanted.end.max(start + window_blocks).min(bounds.end);
        self.remember(ReadStream { end, window_blocks });
        start..end
    }

    /// Records a direct read as part of a stream. Returns false, and records nothing, if the read would leave
    /// a gap behind a stream.
    pub fn note_direct_read(&mut self, wanted: &Range<BlockNo>, bounds: &Range<BlockNo>) -> bool {
        if let Some(index) = self.stream_before(wanted.start, bounds) {
            if self.streams[index].end != wanted.start {
                return false;
            }
            self.streams.remove(index);
        }
        self.remember(ReadStream { end: wanted.end, window_blocks: self.max_window_blocks });
        true
    }

    /// The stream that ends at `address`, or within its window before that.
    fn stream_before(&self, address: BlockNo, bounds: &Range<BlockNo>) -> Option<usize> {
        self.streams.iter().position(|stream| {
            stream.end >= bounds.start && (stream.end..stream.end + stream.window_blocks).contains(&address)
        })
    }

    fn remember(&mut self, stream: ReadStream) {
        self.streams.truncate(MAX_STREAMS - 1);
        self.streams.push_front(stream);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stream_grows_and_a_jump_starts_small() {
        let mut read_ahead = ReadAhead::new(BlockSize::Large, 16384);
        let mut plan = |block| {
            let span = read_ahead.plan(&(BlockNo(block)..BlockNo(block + 1)), &(BlockNo(0)..BlockNo(9020)));
            span.start.0..span.end.0
        };
        assert_eq!(plan(100), 96..128);
        assert_eq!(plan(130), 128..192);
        assert_eq!(plan(9000), 8992..9020);
        assert_eq!(plan(192), 192..320);
    }
}
