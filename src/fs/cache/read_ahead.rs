//! How much to read for a miss.
//!
//! A seek costs as much as passing over a megabyte, so a miss brings its neighbours along. This looks
//! at addresses on the disk, not at files: a directory of small files is read ahead like one large file.
//!
//! There are two signs that more will be wanted. A miss just ahead of a recent read continues a *stream*. A second
//! miss in or beside a *region* shows that its files are being read in some other order, as those of an aged tree are.

use std::collections::VecDeque;
use std::ops::Range;

use crate::fs::format::{BlockNo, BlockSize};

const FIRST_WINDOW_BYTES: usize = 128 << 10;
const MAX_WINDOW_BYTES: usize = 2 << 20;
const MAX_STREAMS: usize = 8;
const REGION_BYTES: usize = 1 << 20;
const MAX_REGIONS: usize = 64;

/// A recent read, which the next may continue.
struct ReadStream {
    end: BlockNo,
    window_blocks: u64,
}

pub struct ReadAhead {
    streams: VecDeque<ReadStream>,
    /// The first blocks of the regions that have had a miss lately.
    missed_regions: VecDeque<BlockNo>,
    first_window_blocks: u64,
    max_window_blocks: u64,
    region_blocks: u64,
}

impl ReadAhead {
    pub fn new(size: BlockSize, cache_blocks: usize, limit_bytes: Option<u64>) -> Self {
        // Without a limit from the user, one miss may replace an eighth of the cache.
        let limit_blocks = limit_bytes.map_or(cache_blocks / 8, |bytes| (bytes / size as u64) as usize);
        let blocks = |bytes: usize| (bytes / size.bytes()).min(limit_blocks).clamp(1, cache_blocks) as u64;
        Self {
            streams: VecDeque::new(),
            missed_regions: VecDeque::new(),
            first_window_blocks: blocks(FIRST_WINDOW_BYTES),
            max_window_blocks: blocks(limit_bytes.map_or(MAX_WINDOW_BYTES, |bytes| bytes as usize)),
            region_blocks: blocks(REGION_BYTES),
        }
    }

    /// Returns the blocks within `bounds` to read when `wanted` are missing. A miss just ahead of a stream
    /// continues it, across the gap and with twice the window. Any other miss starts a stream, and the second in a
    /// region of small things starts it with the whole region.
    pub fn plan(
        &mut self,
        wanted: &Range<BlockNo>,
        bounds: &Range<BlockNo>,
        is_small: bool,
    ) -> Range<BlockNo> {
        let continued = self.stream_before(wanted.start, bounds).and_then(|index| self.streams.remove(index));
        let aligned =
            |blocks: u64| BlockNo(wanted.start.0 - wanted.start.0 % blocks.max(1)).max(bounds.start);
        let is_long = wanted.end - wanted.start >= self.first_window_blocks;
        let (start, window_blocks) = match continued {
            Some(stream) => (stream.end, (stream.window_blocks * 2).min(self.max_window_blocks)),
            None if is_small && self.is_second_miss(aligned(self.region_blocks)) => {
                (aligned(self.region_blocks), self.region_blocks)
            }
            // The kernel's requests for a large file overtake each other, so the extent's start is still to come.
            None if !is_small && is_long && wanted.start - bounds.start < self.max_window_blocks => {
                (bounds.start, self.max_window_blocks)
            }
            None => (aligned(self.first_window_blocks / 2), self.first_window_blocks),
        };
        let end = wanted.end.max(start + window_blocks).min(bounds.end);
        self.remember(ReadStream { end, window_blocks });
        start..end
    }

    fn is_second_miss(&mut self, region: BlockNo) -> bool {
        let is_second =
            self.missed_regions.iter().any(|missed| missed.0.abs_diff(region.0) <= self.region_blocks);
        self.missed_regions.retain(|&missed| missed != region);
        self.missed_regions.truncate(MAX_REGIONS - 1);
        self.missed_regions.push_front(region);
        is_second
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

    fn planner(limit_bytes: Option<u64>, is_small: bool) -> impl FnMut(u64) -> Range<u64> {
        let mut read_ahead = ReadAhead::new(BlockSize::Large, 16384, limit_bytes);
        move |block| {
            let (wanted, bounds) = (BlockNo(block)..BlockNo(block + 1), BlockNo(0)..BlockNo(9020));
            let span = read_ahead.plan(&wanted, &bounds, is_small);
            span.start.0..span.end.0
        }
    }

    #[test]
    fn a_stream_grows_and_a_jump_starts_small() {
        assert_eq!([100, 130, 9000, 192].map(planner(None, true)), [96..128, 128..192, 8992..9020, 192..320]);
    }

    #[test]
    fn a_second_miss_among_small_files_reads_their_region() {
        assert_eq!([700, 520].map(planner(None, true)), [688..720, 512..768]);
        assert_eq!([700, 520].map(planner(None, false)), [688..720, 512..544]);
    }

    #[test]
    fn a_limit_of_nothing_reads_only_what_is_wanted() {
        assert_eq!([7, 8, 10, 7].map(planner(Some(0), true)), [7..8, 8..9, 10..11, 7..8]);
    }
}
