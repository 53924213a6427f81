//! A small summary of each inode, kept in memory to check link counts, parents and names.

use rustc_hash::FxHashMap;

use crate::fs::format::{BlockNo, BlockSize, Cookie, FileKind, Inode, InodeNo};

#[derive(Clone, Copy)]
pub struct InodeSummary {
    pub number: InodeNo,
    pub kind: FileKind,
    /// As stored.
    pub links: u32,
    /// As stored.
    pub parent: InodeNo,
    pub is_marked_orphan: bool,
    pub has_entries: bool,
    /// The number of entries that name it or, for a directory, the number of its subdirectories.
    pub references: u32,
    /// The directory and cookie of one entry that names it. The directory is 0 while there is none.
    name: (InodeNo, Cookie),
}

impl InodeSummary {
    pub fn name(&self) -> Option<(InodeNo, Cookie)> {
        InodeNo::optional(self.name.0.0).map(|_| self.name)
    }

    pub fn set_name(&mut self, name: Option<(InodeNo, Cookie)>) {
        self.name = name.unwrap_or((InodeNo(0), Cookie(0)));
    }

    /// Whether it was unlinked while open, and waits to be freed.
    pub fn is_deleted(&self) -> bool {
        self.is_marked_orphan && self.links == 0 && self.name().is_none() && !self.has_entries
    }
}

pub struct InodeSummaries {
    size: BlockSize,
    /// The inodes of one block are adjacent, in order of slot.
    pub files: Vec<InodeSummary>,
    /// Each block that was looked at: the index of its first file, and a bit for each slot that has one.
    blocks: FxHashMap<BlockNo, (usize, u16)>,
}

impl InodeSummaries {
    /// `expected` comes from the disk, so it is believed only up to a limit.
    pub fn new(size: BlockSize, expected: u64) -> Self {
        Self { size, files: Vec::with_capacity(expected.min(1 << 20) as usize), blocks: FxHashMap::default() }
    }

    pub fn has_seen(&self, block: BlockNo) -> bool {
        self.blocks.contains_key(&block)
    }

    /// Adds all the inodes of one block, and says how many they were.
    pub fn add<'a>(&mut self, block: BlockNo, inodes: impl Iterator<Item = (InodeNo, &'a Inode)>) -> usize {
        let (first, mut slots) = (self.files.len(), 0);
        for (number, inode) in inodes {
            slots |= 1 << self.size.locate_inode(number).1;
            self.files.push(InodeSummary {
                number,
                kind: inode.kind(),
                links: inode.links.get(),
                parent: InodeNo(inode.parent.get()),
                is_marked_orphan: inode.orphan != 0,
                has_entries: false,
                references: 0,
                name: (InodeNo(0), Cookie(0)),
            });
        }
        self.blocks.insert(block, (first, slots));
        self.files.len() - first
    }

    pub fn index_of(&self, number: InodeNo) -> Option<usize> {
        let (block, slot) = self.size.locate_inode(number);
        let &(first, slots) = self.blocks.get(&block)?;
        (slots >> slot & 1 == 1).then(|| first + (slots & ((1 << slot) - 1)).count_ones() as usize)
    }

    pub fn get(&self, number: InodeNo) -> Option<&InodeSummary> {
        self.index_of(number).map(|index| &self.files[index])
    }

    pub fn get_mut(&mut self, number: InodeNo) -> Option<&mut InodeSummary> {
        self.index_of(number).map(|index| &mut self.files[index])
    }
}
