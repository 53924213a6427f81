//! Which block leaves when the cache is full.
//!
//! The cached blocks wait in one queue, and a new block joins at the back. A policy decides what a hit does
//! to the queue, and which block leaves it. Under every policy, a block that is in use is never evicted.
//!
//! # Adding a policy
//!
//! All of its code is in this file, and `-o cache-policy=NAME` then selects it:
//!
//! 1. Add a variant to [`CachePolicy`], and its name to `NAMES`.
//! 2. Say in [`Resident::get`] what a hit does. For FIFO that is nothing: `self.queue.peek_mut(&address)?`.
//! 3. Say in [`Resident::shrink_to`] which block is the victim. For FIFO that is the front of the queue.
//!
//! The compiler points at steps 2 and 3. Keep any state for each block in [`Cached`], and count the policy's
//! misses in a test like those below, whose cache has room for three blocks.
//!
//! Then name the policy wherever `cache-policy` is listed: in the help of `cli/mount/mod.rs` and `cli/serve.rs`,
//! and in `docs/mounting.md`. Add it to the policies that `fs/ops/tests/random.rs` draws from.

use lru::LruCache;
use rustc_hash::FxBuildHasher;

use super::Block;
use crate::fs::format::BlockNo;

/// How the cache chooses a block to evict.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum CachePolicy {
    /// The one that was used longest ago.
    #[default]
    Lru,
    /// The oldest one that was not used since the clock's hand last passed it.
    Clock,
}

/// Each policy's name in `-o cache-policy=NAME`.
const NAMES: &[(&str, CachePolicy)] = &[("lru", CachePolicy::Lru), ("clock", CachePolicy::Clock)];

impl CachePolicy {
    pub fn named(name: &str) -> std::io::Result<Self> {
        crate::units::choose(name, NAMES, "unknown")
    }
}

struct Cached {
    block: Block,
    /// CLOCK's reference bit. A victim that has it set loses it, and goes to the back of the queue instead.
    referenced: bool,
    /// It was read ahead, and has not been used yet.
    is_ahead: bool,
}

/// The blocks in the cache, queued for eviction. `LruCache` serves as a map with an order, whatever the policy:
/// `get_mut` moves an entry to the back, `peek_mut` leaves it in place, and `pop_lru` takes the front.
pub struct Resident {
    policy: CachePolicy,
    queue: LruCache<BlockNo, Cached, FxBuildHasher>,
}

impl Resident {
    pub fn new(policy: CachePolicy) -> Self {
        Self { policy, queue: LruCache::unbounded_with_hasher(FxBuildHasher) }
    }

    /// Looks a block up, and records the hit as the policy requires.
    pub fn get(&mut self, address: BlockNo) -> Option<&mut Block> {
        let entry = match self.policy {
            CachePolicy::Lru => self.queue.get_mut(&address)?,
            CachePolicy::Clock => self.queue.peek_mut(&address)?,
        };
        entry.is_ahead = false;
        entry.referenced = self.policy == CachePolicy::Clock;
        Some(&mut entry.block)
    }

    /// As [`Resident::get`], for file data. Data that was read ahead is seldom wanted twice, since the kernel keeps
    /// it. So its first use makes it the next victim, and it leaves before what is still to be used.
    pub fn get_data(&mut self, address: BlockNo) -> Option<Block> {
        if std::mem::take(&mut self.queue.peek_mut(&address)?.is_ahead) {
            self.queue.demote(&address);
            return self.peek(address).cloned();
        }
        self.get(address).cloned()
    }

    /// Looks a block up without counting that as a use.
    pub fn peek(&self, address: BlockNo) -> Option<&Block> {
        self.queue.peek(&address).map(|entry| &entry.block)
    }

    pub fn contains(&self, address: BlockNo) -> bool {
        self.queue.contains(&address)
    }

    pub fn insert(&mut self, address: BlockNo, block: Block) {
        self.insert_as(address, block, false);
    }

    pub fn insert_as(&mut self, address: BlockNo, block: Block, is_ahead: bool) {
        self.queue.put(address, Cached { block, referenced: false, is_ahead });
    }

    pub fn remove(&mut self, address: BlockNo) {
        self.queue.pop(&address);
    }

    /// Evicts down to `limit` blocks, sparing those that are in use.
    pub fn shrink_to(&mut self, limit: usize) {
        // Two rounds are enough: the first clears every reference bit, and what survives the second is in use.
        for _ in 0..2 * self.queue.len() {
            if self.queue.len() <= limit {
                return;
            }
            let victim = match self.policy {
                CachePolicy::Lru | CachePolicy::Clock => self.queue.pop_lru(),
            };
            let Some((address, entry)) = victim else { return };
            if entry.referenced || entry.block.is_shared() {
                self.insert(address, entry.block);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Counts the misses of a cache of three blocks.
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
    fn data_that_was_read_ahead_leaves_first_once_it_is_used() {
        let mut resident = Resident::new(CachePolicy::Lru);
        (1..=2).for_each(|number| resident.insert_as(BlockNo(number), Block::raw(&[]), true));
        resident.get_data(BlockNo(2));
        resident.shrink_to(1);
        assert!(resident.contains(BlockNo(1)));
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
