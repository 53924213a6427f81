//! Dividing a damaged stretch of the journal into the records that it held.

use std::ops::Range;

use super::area::Area;
use crate::fs::format::MarkGap;

impl Area {
    /// Divides `stretch` at each header of the epoch. It starts with record `sequence`, and a header follows it.
    ///
    /// A piece is the blocks of one record, or in a packed journal of several whose headers are gone. `None` stands for
    /// several records of a spaced journal whose headers and marks are gone. Their blocks cannot be told from those in
    /// the gaps, which are left over from earlier epochs.
    pub fn pieces(
        &self,
        stretch: Range<usize>,
        epoch: u64,
        mut sequence: u32,
        gap: MarkGap,
    ) -> Vec<Option<Range<usize>>> {
        let header =
            |place| self.header_at(place).filter(|head| head.epoch == epoch).map(|head| (place, head));
        let (mut pieces, mut start) = (Vec::new(), stretch.start);
        while start < stretch.end {
            let Some((next, head)) = (start + 1..=stretch.end).find_map(header) else { break };
            if !gap.is_spaced() {
                pieces.push(Some(start..next));
                start = next;
                continue;
            }
            // The next header is the record's mark, or if that is gone too, the record after it.
            let next_record = next + usize::from(head.count == 0);
            let end = next_record.saturating_sub(gap.blocks_between_records() as usize);
            let is_one = start < end && head.sequence.get() == sequence.wrapping_add(1);
            pieces.push(is_one.then_some(start..end));
            (start, sequence) = (next_record, head.sequence.get());
        }
        pieces
    }
}
