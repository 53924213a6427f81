//! The ways in which a write can reach the disk in part.
//!
//! A write is made of *units*, which arrive whole or not at all. Any subset of them may arrive, and the file's new
//! size arrives or not whatever becomes of the data.

use std::ops::Range;

use fastrand::Rng;

use super::state::Fate;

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
    subsets.map(|subset| Fate::of_write(subset.to_vec(), false)).collect()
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

    /// The offset of the first unit that the write touches.
    pub fn start(&self) -> u64 {
        self.units().start * self.unit_bytes
    }

    fn units(&self) -> Range<u64> {
        self.written.start / self.unit_bytes..self.written.end.div_ceil(self.unit_bytes)
    }

    /// The fate in which the units that `arrives` picks do. Without `is_sized`, the file grows only as far as they go.
    fn tear(&self, is_sized: bool, mut arrives: impl FnMut(u64) -> bool) -> Fate {
        let units = self.units().filter(|&unit| arrives(unit));
        let arrived: rangemap::RangeSet<u64> =
            units.map(|unit| unit * self.unit_bytes..(unit + 1) * self.unit_bytes).collect();
        if arrived.gaps(&self.written).next().is_none() {
            return Fate::Kept;
        }
        Fate::of_write(arrived.into_iter().collect(), is_sized && self.grows())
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
        Fate::of_write(parts.filter(|part| part.end > part.start.max(self.written.start)).collect(), false)
    }

    /// Every fate of the write, unless they are too many.
    pub fn all_fates(&self) -> Option<Vec<Fate>> {
        let Range { start, end } = self.units();
        let subsets = (end - start <= MAX_LISTED_UNITS).then(|| (0..1_u32 << (end - start)).rev())?;
        let mut fates = Vec::new();
        for subset in subsets {
            let [short, sized] =
                [false, true].map(|is_sized| self.tear(is_sized, |unit| subset >> (unit - start) & 1 == 1));
            fates.extend([self.within(&short, self.old_size), short, sized]);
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
            tears.extend((gap != (start..end)).then(|| (kind * 2, self.without(&gap, false))));
            tears.extend((self.grows() && gap.end == end).then(|| (kind * 2 + 1, self.without(&gap, true))));
        }
        if self.grows() && self.written.start < self.old_size {
            tears.push((20, self.within(&Fate::Kept, self.old_size)));
        }
        tears
    }

    /// The fate in which all units arrive but those of `gap`.
    fn without(&self, gap: &Range<u64>, is_sized: bool) -> Fate {
        let parts = [self.units().start..gap.start, gap.end..self.units().end];
        let arrived = parts.into_iter().filter(|units| !units.is_empty());
        let bytes = arrived.map(|units| units.start * self.unit_bytes..units.end * self.unit_bytes);
        Fate::of_write(bytes.collect(), is_sized)
    }

    /// A prefix, a suffix, or any subset of the units or of the pages.
    pub fn random_tear(&self, random: &mut Rng) -> Fate {
        let (seam, is_sized, style, chance) =
            (random.u64(self.units()), random.bool(), random.u8(..4), random.f64());
        let mut arrives = random.bool();
        self.tear(is_sized, |unit| match style {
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
