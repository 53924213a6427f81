//! Checks one file: its content tree, its xattr tree, their items, and the blocks that they claim.

use super::Scan;
use crate::fs::error::{Error, Result};
use crate::fs::format::{BlockNo, Cookie, Feature, FileKind, Inode, InodeNo, MAX_FILE_BYTES, Unfinished};
use crate::fs::fsck::problem::{ProblemKind, Subject};
use crate::fs::fsck::read::{
    Listing, RawTree, each_extent, each_sums_item, file_extents, read_target, read_xattrs,
};

/// Trees that share nodes are each read in full, so a crafted disk could otherwise take quadratic time.
const MAX_SHARED_NODES: u64 = 1 << 20;

impl Scan<'_> {
    pub(super) fn examine(&mut self, number: InodeNo, inode: &Inode) -> Result<()> {
        let problems_before = self.problems.len();
        let xattr_blocks = self.examine_xattrs(number, inode)?;
        let content_blocks = self.examine_contents(number, inode)?;
        let counts_are_right = inode.content_blocks == content_blocks && inode.xattr_blocks == xattr_blocks;
        // Any other problem explains wrong counts, so they are reported only on their own.
        if !counts_are_right && self.problems.len() == problems_before {
            let kind = ProblemKind::BlockCounts { content: content_blocks, xattrs: xattr_blocks };
            self.note(Subject::File(number), kind);
        }
        self.examine_flags(number, inode);
        if inode.orphan != 0 || inode.previous_orphan != 0 || inode.next_orphan != 0 {
            self.orphan_links.insert(number, (inode.previous_orphan.get(), inode.next_orphan.get()));
        }
        Ok(())
    }

    fn examine_flags(&mut self, number: InodeNo, inode: &Inode) {
        // A file that is no device keeps its flags in the device's field.
        if !inode.kind().is_device() && inode.device != inode.flags().bits() {
            self.note(Subject::File(number), ProblemKind::InodeFlags);
        }
        if !inode.flags().is_empty() {
            self.note_use_of(Feature::InodeFlags);
        }
    }

    fn note_use_of(&mut self, feature: Feature) {
        if !self.features.contains(feature) {
            self.features = self.features.with(feature);
            self.note(Subject::Disk, ProblemKind::UnflaggedFeature(feature));
        }
    }

    /// Returns whether the block is claimed for the first time as metadata.
    pub(super) fn claim_metadata(&mut self, block: BlockNo) -> bool {
        self.used.claim(block..block + 1, &mut self.contested);
        self.metadata.insert(block)
    }

    /// Claims a tree's nodes, and returns what is wrong with them.
    fn claim_tree(&mut self, tree: &RawTree) -> Result<Option<ProblemKind>> {
        let mut kind = tree.bad_nodes.first().map(|bad| ProblemKind::Node(bad.block, bad.cause));
        for bad in tree.bad_nodes.iter().filter(|bad| self.volume.layout.in_file_area(bad.block, 1)) {
            self.broken.insert(bad.block);
        }
        for &node in &tree.nodes {
            if !self.claim_metadata(node) {
                kind.get_or_insert(ProblemKind::SharedNode(node));
                self.shared_nodes += 1;
            }
        }
        if self.shared_nodes > MAX_SHARED_NODES {
            return Err(Error::Invalid("too many files share their trees; restore the disk from a copy"));
        }
        Ok(kind)
    }

    fn examine_xattrs(&mut self, number: InodeNo, inode: &Inode) -> Result<u8> {
        if inode.has_no_xattrs() {
            return Ok(0);
        }
        let tree = RawTree::of_xattrs(self.volume, inode)?;
        let blocks = u8::try_from(tree.nodes.len());
        if self.claim_tree(&tree)?.is_some() || !read_xattrs(&tree).1 || blocks.is_err() {
            self.note(Subject::File(number), ProblemKind::Xattrs);
        }
        Ok(blocks.unwrap_or(u8::MAX))
    }

    /// Returns how many blocks the contents take.
    fn examine_contents(&mut self, number: InodeNo, inode: &Inode) -> Result<u64> {
        let tree = RawTree::of_contents(self.volume, inode)?;
        let tree_problem = self.claim_tree(&tree)?;
        let mut blocks = tree.nodes.len() as u64;
        let item_problem = match inode.kind() {
            FileKind::File => self.examine_extents(number, inode, &tree, &mut blocks),
            FileKind::Directory => self.examine_entries(number, inode, &tree)?,
            FileKind::Symlink => read_target(inode, &tree).is_none().then_some(ProblemKind::Symlink),
            _ => (!tree.items().is_empty()).then_some(ProblemKind::SpecialContents),
        };
        // A bad node explains bad items, so it is reported instead. The exception is a symlink without its
        // target, which must be removed, not rebuilt.
        let kind = if item_problem == Some(ProblemKind::Symlink) {
            item_problem
        } else {
            tree_problem.or(item_problem)
        };
        if let Some(kind) = kind {
            self.note(Subject::File(number), kind);
        }
        Ok(blocks)
    }

    fn examine_extents(
        &mut self,
        number: InodeNo,
        inode: &Inode,
        tree: &RawTree,
        blocks: &mut u64,
    ) -> Option<ProblemKind> {
        let mut last_written = None;
        let whole = each_extent(self.volume, tree, |extent| {
            self.used.claim(extent.addresses(), &mut self.contested);
            *blocks += extent.length;
            last_written = extent.written.then_some(extent).or(last_written);
        });
        let size = self.volume.layout.block_size();
        // A file on the orphan list may be in mid-truncate, so data past its size is no problem.
        if let Some(last) = last_written
            && last.end() > size.end_block(inode.size.get())
            && !inode.unfinished().contains(Unfinished::FREEING)
        {
            let end = size.offset_of(last.end()).min(MAX_FILE_BYTES);
            self.note(Subject::File(number), ProblemKind::DataPastSize { end });
        }
        let mut has_sums = false;
        let sums_are_whole = each_sums_item(tree, |_| has_sums = true);
        // In a damaged node, a flipped bit can turn an extent's key into that of an item of sums.
        if has_sums && tree.bad_nodes.is_empty() {
            self.note_use_of(Feature::DataSums);
        }
        (!whole).then_some(ProblemKind::Extents).or((!sums_are_whole).then_some(ProblemKind::Sums))
    }

    fn examine_entries(
        &mut self,
        number: InodeNo,
        inode: &Inode,
        tree: &RawTree,
    ) -> Result<Option<ProblemKind>> {
        let listing = Listing::read(self.volume, tree);
        for (cookie, entry) in &listing.entries {
            self.count_entry(number, *cookie, entry)?;
        }
        if let Some(directory) = self.summaries.get_mut(number) {
            directory.has_entries = !listing.entries.is_empty();
        }
        let least_cookie = listing.entries.last().map_or(Cookie::FIRST.0, |(last, _)| last.0 + 1);
        let kinds = [
            (listing.has_malformed, ProblemKind::Entries),
            (listing.has_duplicates, ProblemKind::DuplicateName),
            (!listing.is_indexed, ProblemKind::Index),
            (inode.next_cookie < least_cookie, ProblemKind::NextCookie),
        ];
        Ok(kinds.into_iter().find_map(|(found, kind)| found.then_some(kind)))
    }

    /// Reports each file that uses a contested block. Owners are not kept in memory, so this rereads every
    /// file.
    pub(super) fn name_owners_of_disputed_blocks(&mut self) -> Result<()> {
        let volume = self.volume;
        if self.contested.is_empty() {
            return Ok(());
        }
        let mut found = Vec::new();
        self.for_each_inode("finding owners", |number, inode| {
            let tree = RawTree::of_contents(volume, inode)?;
            let extents = file_extents(volume, inode, &tree);
            if let Some(extent) = extents.iter().find(|extent| self.contested.overlaps(extent.addresses())) {
                found.push((number, ProblemKind::SharedBlocks(extent.address)));
            }
            Ok(())
        })?;
        found.into_iter().for_each(|(number, kind)| self.note(Subject::File(number), kind));
        Ok(())
    }
}
