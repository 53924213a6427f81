//! The blocks that one transaction refers to, over all of its attempts.
//!
//! Each block is counted once, as a hit or as a miss, however often the transaction reads it or starts again.
//! Each stays in the cache until the transaction ends, so every attempt gets further than the last, even in a
//! cache of one block.

use rustc_hash::FxHashSet;

use crate::disk::Tag;
use crate::fs::cache::{Block, Cache};
use crate::fs::error::{Error, Result};
use crate::fs::format::BlockNo;
use crate::fs::wait::Wait;

/// Most transactions refer to fewer blocks than this, and a list is then quicker to search than a set.
const FEW_BLOCKS: usize = 16;

#[derive(Default)]
pub struct UsedBlocks {
    /// In the order of their first use.
    blocks: Vec<UsedBlock>,
    /// The addresses of those after the first few.
    later: FxHashSet<BlockNo>,
    /// How many of `blocks` have been counted. The others are hits.
    counted: usize,
    /// What the present attempt did not find in memory.
    missing: Vec<(BlockNo, Tag)>,
    /// What could not be loaded, and why. The next attempt may be able to do without it.
    unloadable: Vec<(BlockNo, Error)>,
}

struct UsedBlock {
    address: BlockNo,
    tag: Tag,
    /// A clone, which keeps the block in the cache. `None` for a block that the journal holds.
    cached: Option<Block>,
}

impl UsedBlocks {
    /// Notes a block that was in memory: in the cache, or else in the journal.
    pub fn note_found(&mut self, address: BlockNo, tag: Tag, cached: Option<&Block>) {
        let is_known = self.blocks.iter().take(FEW_BLOCKS).any(|known| known.address == address)
            || self.later.contains(&address);
        if !is_known {
            self.push(UsedBlock { address, tag, cached: cached.cloned() });
        }
    }

    fn push(&mut self, reference: UsedBlock) {
        self.blocks.reserve(FEW_BLOCKS / 2);
        if self.blocks.len() >= FEW_BLOCKS {
            self.later.insert(reference.address);
        }
        self.blocks.push(reference);
    }

    /// Notes a block that was not in memory, and returns the error for its reader.
    pub fn note_missing(&mut self, address: BlockNo, tag: Tag) -> Error {
        if let Some((_, error)) = self.unloadable.iter().find(|(unloadable, _)| *unloadable == address) {
            return error.clone();
        }
        self.missing.push((address, tag));
        Error::Uncached(address, tag)
    }

    /// Reads every block that the last attempt missed. The caller holds no lock.
    pub fn load_missing(&mut self, cache: &Cache, wait: Wait) -> Result<()> {
        // Asked before anything is counted, since a try that fails counts for nothing.
        cache.check_read(wait)?;
        assert!(!self.missing.is_empty(), "the next attempt would get no further");
        self.count_hits(cache);
        let mut missing = std::mem::take(&mut self.missing);
        missing.sort_by_key(|&(address, _)| address);
        missing.dedup_by_key(|&mut (address, _)| address);
        for (address, tag) in missing {
            match cache.load(address, tag, wait) {
                Ok(block) => self.push(UsedBlock { address, tag, cached: Some(block) }),
                Err(Error::WouldBlock) => return Err(Error::WouldBlock),
                Err(error) => self.unloadable.push((address, error)),
            }
        }
        self.counted = self.blocks.len();
        Ok(())
    }

    /// Ends the transaction, and lets go of its blocks.
    pub fn finish(mut self, cache: &Cache) {
        self.count_hits(cache);
        drop(self);
        cache.trim();
    }

    fn count_hits(&mut self, cache: &Cache) {
        for UsedBlock { address, tag, cached } in &self.blocks[self.counted..] {
            match cached {
                Some(_) => cache.count_hits(*address, 1, *tag),
                None => cache.count_pinned_hits(*address, 1, *tag),
            }
        }
        self.counted = self.blocks.len();
    }
}
