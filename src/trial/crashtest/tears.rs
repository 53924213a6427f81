//! The ways in which a write can reach the disk in part.
//!
//! A write is made of *units*, which arrive whole or not at all. Any subset of them may arrive, and the file's new
//! size arrives, in whole, in part or not at all, whatever becomes of the data.

use std::ops::Range;

use fastrand::Rng;

use super::state::{Fate, Growth};

pub const PAGE_BYTES: u64 = 4096;
/// The subsets of a write with more units than this are too many to list.
const MAX_LISTED_UNITS: u64 = 8;
/// How many of a write's units, and of its pages, are each lost alone.
const MAX_HOLES: u64 = 16;

/// The ends of `bytes` that cover only a part of a page, in a file of `size` bytes.
pub fn partial_pages(bytes: Range<u64>, size: u64) -> Vec<Range<u64>> {
    let head_end = bytes.start.next_multiple_of(PAGE_BYTES).min(bytes.end);
    let tail_start = (bytes.end - bytes.end % PAGE_BYTES).max(head_end);
    let ends = [bytes.start..head_end.min(size), tail_start..bytes.end.min(size)];
    ends.into_iter().filter(|part| !part.is_empty()).collect()
}

/// The fates in which some of those ends arrive as zeros, and nothing else of their step does.
pub fn edge_tears(edges: &[Range<u64>]) -> Vec<Fate> {
    let subsets = edges.chunks(1).chain((edges.len() > 1).then_some(edges));
    subsets.map(|subset| Fate::of_write(subset.to_vec(), Growth::None)).collect()
}

/// Where a write lies.
pub struct WriteSpan {
    pub written: Range<u64>,
    pub old_size: u64,
    pub unit_bytes: u64,
}

impl WriteSpan {
    pub fn grows(&self) -> bool {
        self.written.end > self.old_size
    }

    pub fn size_after(&self, growth: Growth) -> u64 {
        match growth {
            Growth::None => 0,
            Growth::LastPage => self.old_size.next_multiple_of(PAGE_BYTES),
            Growth::Whole => self.written.end,
        }
    }

    /// Those that differ for this write.
    fn growths(&self) -> Vec<Growth> {
        let page_end = self.size_after(Growth::LastPage);
        let crosses = self.old_size.max(self.written.start) < page_end && page_end < self.written.end;
        [Some(Growth::None), crosses.then_some(Growth::LastPage), self.grows().then_some(Growth::Whole)]
            .into_iter()
            .flatten()
            .collect()
    }

    /// The offset of the first unit that the write touches.
    pub fn start(&self) -> u64 {
        self.units().start * self.unit_bytes
    }

    fn units(&self) -> Range<u64> {
        self.written.start / self.unit_bytes..self.written.end.div_ceil(self.unit_bytes)
    }

    /// The fate in which the units that `arrives` picks do.
    fn tear(&self, growth: Growth, mut arrives: impl FnMut(u64) -> bool) -> Fate {
        let units = self.units().filter(|&unit| arrives(unit));
        let arrived: rangemap::RangeSet<u64> =
            units.map(|unit| unit * self.unit_bytes..(unit + 1) * self.unit_bytes).collect();
        if arrived.gaps(&self.written).next().is_none() {
            return Fate::Kept;
        }
        Fate::of_write(arrived.into_iter().collect(), growth)
    }

    /// What is left of a fate if the file cannot grow past `size`.
    pub fn within(&self, fate: &Fate, size: u64) -> Fate {
        let whole = self.start()..u64::MAX;
        let arrived = match fate {
            Fate::Kept if self.written.end <= size => return Fate::Kept,
            Fate::Kept => std::slice::from_ref(&whole),
            Fate::Torn { arrived, .. } => arrived,
            _ => &[],
        };
        let parts = arrived.iter().map(|part| part.start..part.end.min(size));
        Fate::of_write(
            parts.filter(|part| part.end > part.start.max(self.written.start)).collect(),
            Growth::None,
        )
    }

    /// Every fate of the write, unless they are too many.
    pub fn all_fates(&self) -> Option<Vec<Fate>> {
        let Range { start, end } = self.units();
        let subsets = (end - start <= MAX_LISTED_UNITS).then(|| (0..1_u32 << (end - start)).rev())?;
        let mut fates = Vec::new();
        for subset in subsets {
            let tear = |growth| self.tear(growth, |unit| subset >> (unit - start) & 1 == 1);
            fates.push(self.within(&tear(Growth::None), self.old_size));
            fates.extend(self.growths().into_iter().map(tear));
            fates.dedup();
        }
        Some(fates)
    }

    /// The tears that a sample tries, each with the number of its kind.
    pub fn telling_tears(&self) -> Vec<(u8, Fate)> {
        let Range { start, end } = self.units();
        let (count, page) = (end - start, (PAGE_BYTES / self.unit_bytes).max(1));
        let mut gaps = vec![(0, start..end)];
        for (kind, seam) in [(1, (start / page + 1) * page), (3, start + 1), (5, end - 1)] {
            if seam > start && seam < end {
                gaps.extend([(kind, seam..end), (kind + 1, start..seam)]);
            }
        }
        if count > 2 {
            gaps.push((7, start + 1..end - 1));
            for (kind, width) in [(8, page), (9, 1)] {
                let inner = (start / width + 1) * width..end.saturating_sub(width);
                let stride = (count / width).div_ceil(MAX_HOLES).max(1) * width;
                gaps.extend(inner.step_by(stride as usize).map(|first| (kind, first..first + width)));
            }
        }
        let mut tears = Vec::new();
        for (kind, gap) in gaps {
            // With nothing at all, the write is plainly lost. The size is in doubt only if the last unit is missing.
            tears.extend((gap != (start..end)).then(|| (kind * 2, self.without(&gap, Growth::None))));
            tears.extend(
                (self.grows() && gap.end == end).then(|| (kind * 2 + 1, self.without(&gap, Growth::Whole))),
            );
        }
        if self.grows() && self.written.start < self.old_size {
            tears.push((20, self.within(&Fate::Kept, self.old_size)));
        }
        if self.growths().contains(&Growth::LastPage) {
            tears.push((21, self.without(&(start..end), Growth::LastPage)));
        }
        tears
    }

    /// The fate in which all units arrive but those of `gap`.
    fn without(&self, gap: &Range<u64>, growth: Growth) -> Fate {
        let parts = [self.units().start..gap.start, gap.end..self.units().end];
        let arrived = parts.into_iter().filter(|units| !units.is_empty());
        let bytes = arrived.map(|units| units.start * self.unit_bytes..units.end * self.unit_bytes);
        Fate::of_write(bytes.collect(), growth)
    }

    /// A prefix, a suffix, or any subset of the units or of the pages.
    pub fn random_tear(&self, random: &mut Rng) -> Fate {
        let (seam, is_sized, style, chance) =
            (random.u64(self.units()), random.bool(), random.u8(..4), random.f64());
        let mut arrives = random.bool();
        self.tear(if is_sized && self.grows() { Growth::Whole } else { Growth::None }, |unit| match style {
            0 => unit < seam,
            1 => unit >= seam,
            _ => {
                if style == 2 || (unit * self.unit_bytes).is_multiple_of(PAGE_BYTES) {
                    arrives = random.f64() < chance;
                }
                arrives
            }
        })
    }
}
