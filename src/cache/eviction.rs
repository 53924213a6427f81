//! Which block leaves when the cache is full.

use std::str::FromStr;

use lru::LruCache;
use rustc_hash::FxBuildHasher;

use super::Block;
use crate::format::BlockNo;

/// How the cache chooses a block to evict.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum CachePolicy {
    /// The one that was used longest ago.
    #[default]
    Lru,
    /// The oldest one that was not used since the clock's hand last passed it.
    Clock,
}

impl FromStr for CachePolicy {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        match name {
            "lru" => Ok(Self::Lru),
            "clock" => Ok(Self::Clock),
            _ => Err("the cache policies are lru and clock"),
        }
    }
}

struct Entry {
    block: Block,
    referenced: bool,
}

/// The blocks in the cache, queued for eviction. LRU sends a block to the back at each use. CLOCK only
/// marks it, and sends it to the back when it reaches the front.
pub struct Resident {
    policy: CachePolicy,
    queue: LruCache<BlockNo, Entry, FxBuildHasher>,
}

impl Resident {
    pub fn new(policy: CachePolicy) -> Self {
        Self { policy, queue: LruCache::unbounded_with_hasher(FxBuildHasher) }
    }

    /// Uses a block.
    pub fn get(&mut self, address: BlockNo) -> Option<&mut Block> {
        let entry = match self.policy {
            CachePolicy::Lru => self.queue.get_mut(&address)?,
            CachePolicy::Clock => self.queue.peek_mut(&address)?,
        };
        entry.referenced = self.policy == CachePolicy::Clock;
        Some(&mut entry.block)
    }

    pub fn contains(&self, address: BlockNo) -> bool {
        self.queue.contains(&address)
    }

    pub fn insert(&mut self, address: BlockNo, block: Block) {
        self.queue.put(address, Entry { block, referenced: false });
    }

    pub fn remove(&mut self, address: BlockNo) {
        self.queue.pop(&address);
    }

    /// Evicts down to `limit` blocks, sparing those that somebody is using.
    pub fn shrink_to(&mut self, limit: usize) {
        for _ in 0..2 * self.queue.len() {
            if self.queue.len() <= limit {
                return;
            }
            let Some((address, entry)) = self.queue.pop_lru() else { return };
            if entry.referenced || entry.block.is_shared() {
                self.insert(address, entry.block);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn misses(policy: CachePolicy, references: &[u64]) -> usize {
        let mut resident = Resident::new(policy);
        let mut miss = |address| {
            let missing = resident.get(address).is_none();
            if missing {
                resident.shrink_to(2);
                resident.insert(address, Block::raw(&[]));
            }
            missing
        };
        references.iter().filter(|&&number| miss(BlockNo(number))).count()
    }

    #[test]
    fn clock_forgets_the_order_of_uses_and_lru_does_not() {
        let references = [1, 2, 3, 3, 2, 1, 4, 1];
        assert_eq!(misses(CachePolicy::Lru, &references), 4);
        assert_eq!(misses(CachePolicy::Clock, &references), 5);
    }

    #[test]
    fn a_block_in_use_stays() {
        let mut resident = Resident::new(CachePolicy::Lru);
        let in_use = Block::raw(&[]);
        resident.insert(BlockNo(1), in_use.clone());
        resident.insert(BlockNo(2), Block::raw(&[]));
        resident.shrink_to(0);
        assert!(resident.contains(BlockNo(1)) && !resident.contains(BlockNo(2)));
    }
}
