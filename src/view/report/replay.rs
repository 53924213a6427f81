//! Replays a run's references through caches of every size.
//!
//! Each block that was read, from the disk or from the real cache, is one reference. A block that was
//! written enters the cache uncounted, unless it is the journal's, which is never read while mounted.
//!
//! A run of more than [`MAX_REFERENCES`] is sampled. A large cache is scaled down, with the disk, by
//! keeping one block in 2ⁿ. A cache too small for that sees evenly spaced stretches of the run.

use std::num::NonZeroUsize;
use std::ops::Range;

use lru::LruCache;
use rustc_hash::{FxBuildHasher, FxHashMap};

use super::run::TracedRun;
use crate::disk::trace::{Event, TraceRecord};
use crate::disk::{Content, Operation};

const MAX_REFERENCES: u64 = 1 << 21;
/// A cache is not scaled down to fewer blocks than 2 to this power.
const MIN_SCALED_POWER: u32 = 6;
const STRETCH_REQUESTS: usize = 512;
const LARGEST_BLOCK_BYTES: u64 = 4096;

/// The hit rates, from 0 to 1, of a cache of one size.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Point {
    pub blocks: u64,
    pub lru: f64,
    pub clock: f64,
}

/// Hit rates at 1, 2, 4… blocks, up to a cache that holds everything. Empty if nothing was read.
pub struct Curve {
    pub block_bytes: u64,
    pub points: Vec<Point>,
    pub is_sampled: bool,
}

struct BlockAccess {
    blocks: Range<u64>,
    is_read: bool,
}

pub fn replay(run: &TracedRun) -> Curve {
    let block_bytes = block_bytes(run);
    let accesses: Vec<BlockAccess> = references(run).map(|record| access(run, record, block_bytes)).collect();
    let total: u64 = accesses.iter().map(|access| access.blocks.end - access.blocks.start).sum();
    let full_scale = total.div_ceil(MAX_REFERENCES).next_power_of_two().ilog2();
    let mut curve = Curve { block_bytes, points: Vec::new(), is_sampled: full_scale > 0 };
    if !accesses.iter().any(|access| access.is_read) {
        return curve;
    }
    let mut sample = Sample::take(&accesses, 0, 1 << full_scale);
    for power in 0..u64::BITS {
        let scale = power.saturating_sub(MIN_SCALED_POWER).min(full_scale);
        if scale != sample.scale {
            sample = Sample::take(&accesses, scale, 1 << (full_scale - scale));
        }
        let capacity = NonZeroUsize::new(1 << (power - scale)).unwrap_or(NonZeroUsize::MIN);
        if sample.blocks_read > 0 {
            let (lru, clock) =
                (sample.hit_rate(lru(capacity)), sample.hit_rate(clock(capacity, sample.distinct)));
            curve.points.push(Point { blocks: 1 << power, lru, clock });
        }
        if scale == full_scale && capacity.get() >= sample.distinct {
            break;
        }
    }
    curve
}

fn references(run: &TracedRun) -> impl Iterator<Item = &TraceRecord> {
    run.records
        .iter()
        .filter(|record| record.sectors > 0 && !record.failed && record.tag.content != Content::Journal)
}

fn access(run: &TracedRun, record: &TraceRecord, block_bytes: u64) -> BlockAccess {
    let start = record.first.0 * run.geometry.sector_bytes() as u64;
    let blocks = start / block_bytes..(start + run.bytes(record)).div_ceil(block_bytes);
    BlockAccess { blocks, is_read: record.event != Event::Request(Operation::Write) }
}

/// Guesses the block size, which a trace does not record: the largest to which 90% of requests are aligned.
/// Superblock requests are ignored, because they often read a single sector.
fn block_bytes(run: &TracedRun) -> u64 {
    let sector_bytes = run.geometry.sector_bytes() as u64;
    let fits = |block_bytes: &u64| {
        let requests = || references(run).filter(|record| record.tag.content != Content::Superblock);
        let is_ragged = |record: &&TraceRecord| {
            !(record.first.0 | record.sectors).is_multiple_of(block_bytes / sector_bytes)
        };
        requests().filter(is_ragged).count() * 10 <= requests().count()
    };
    let sizes = std::iter::successors(Some(LARGEST_BLOCK_BYTES), |bytes| Some(bytes / 2));
    sizes.take_while(|&bytes| bytes > sector_bytes).find(fits).unwrap_or(sector_bytes)
}

/// References, with their blocks numbered from 0 in order of appearance.
struct Sample {
    /// One block in 2 to this power is kept.
    scale: u32,
    /// Each block's number, and whether it is read.
    references: Vec<(u32, bool)>,
    distinct: usize,
    /// Counts the blocks that were not kept too, so that one very busy block cannot skew the rate.
    blocks_read: u64,
}

impl Sample {
    fn take(accesses: &[BlockAccess], scale: u32, stride: usize) -> Self {
        let mut numbers = FxHashMap::default();
        let (mut references, mut blocks_read) = (Vec::new(), 0);
        for BlockAccess { blocks, is_read } in accesses.chunks(STRETCH_REQUESTS).step_by(stride).flatten() {
            if references.len() as u64 > 2 * MAX_REFERENCES {
                break;
            }
            blocks_read += if *is_read { blocks.end - blocks.start } else { 0 };
            let groups = blocks.start >> scale..=(blocks.end - 1) >> scale;
            for block in groups.map(|group| kept_block(group, scale)).filter(|block| blocks.contains(block)) {
                let next = numbers.len() as u32;
                references.push((*numbers.entry(block).or_insert(next), *is_read));
            }
        }
        Self { scale, references, distinct: numbers.len(), blocks_read }
    }

    /// `refer` brings a block into a cache, and says whether it was there already.
    fn hit_rate(&self, mut refer: impl FnMut(u32) -> bool) -> f64 {
        let misses = self.references.iter().filter(|&&(block, is_read)| !refer(block) && is_read).count();
        (1.0 - ((misses as u64) << self.scale) as f64 / self.blocks_read as f64).max(0.0)
    }
}

/// The one block that stands for a group of 2 to the power `scale` neighbours.
fn kept_block(group: u64, scale: u32) -> u64 {
    (group << scale) + fastrand::Rng::with_seed(group).u64(..1 << scale)
}

fn lru(capacity: NonZeroUsize) -> impl FnMut(u32) -> bool {
    let mut cache = LruCache::with_hasher(capacity, FxBuildHasher);
    move |block| cache.put(block, ()).is_some()
}

/// The CLOCK policy. On a miss, the hand clears reference bits until it meets a clear one, and evicts that
/// block. A new block's bit is clear, and each hit sets it.
fn clock(capacity: NonZeroUsize, distinct: usize) -> impl FnMut(u32) -> bool {
    let (mut ring, mut hand) = (Vec::new(), 0);
    // For each block that is in the cache, whether it is marked.
    let mut marks: Vec<Option<bool>> = vec![None; distinct];
    move |block| {
        let block = block as usize;
        let is_hit = marks[block].is_some();
        marks[block] = Some(is_hit);
        if !is_hit && ring.len() < capacity.get() {
            ring.push(block);
        } else if !is_hit {
            while marks[ring[hand]].replace(false) == Some(true) {
                hand = (hand + 1) % ring.len();
            }
            marks[std::mem::replace(&mut ring[hand], block)] = None;
            hand = (hand + 1) % ring.len();
        }
        is_hit
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn curve(reads: impl IntoIterator<Item = (u64, u64)>) -> Curve {
        let mut trace = "# platterfs trace 1\n# geometry 65536 256 4096\n".to_owned();
        for (first, blocks) in reads {
            trace += &format!("0\tread\t{first}\t{blocks}\t0\t0\t0\t0\tdata\t-\t-\n");
        }
        replay(&TracedRun::read(String::new(), trace.as_bytes()).unwrap())
    }

    #[test]
    fn rates_are_those_worked_out_on_paper() {
        // With two blocks, CLOCK finds both marked when 3 comes, and drops 1, which LRU keeps.
        let points = curve([1, 2, 2, 1, 3, 1, 4, 2].map(|block| (block, 1))).points;
        let hits: Vec<_> =
            points.iter().map(|point| (point.blocks, point.lru * 8.0, point.clock * 8.0)).collect();
        assert_eq!(hits, [(1, 1.0, 1.0), (2, 3.0, 2.0), (4, 4.0, 4.0)]);
    }

    #[test]
    fn a_sampled_curve_is_near_the_true_one() {
        // Uniform reads of a 1 GiB file: a cache hits as often as its share of the file.
        let mut rng = fastrand::Rng::with_seed(1);
        let curve = curve((0..150_000).map(|_| (rng.u64(..8192) * 32, 32)));
        assert!(curve.is_sampled && curve.points.len() > 5);
        assert_eq!(curve.points.last().unwrap().blocks, 8192 * 32);
        for point in &curve.points[..curve.points.len() - 1] {
            let share = point.blocks as f64 / f64::from(8192 * 32);
            assert!((point.lru - share).abs() < 0.02 && (point.clock - share).abs() < 0.02, "{point:?}");
        }
    }
}
