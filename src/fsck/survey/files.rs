//! Examining one file: its two trees, what is in them, and the blocks that they claim.

use super::Survey;
use crate::error::{Error, Result};
use crate::format::{BlockNo, Cookie, FileKind, Inode, InodeNo, MAX_FILE_BYTES};
use crate::fsck::problem::{Flaw, Subject};
use crate::fsck::read::{Listing, Tree, read_attributes, read_extents, read_target};

/// Trees that share nodes are each read in full, so a crafted disk could otherwise take quadratic time.
const MAX_SHARED_NODES: u64 = 1 << 20;

impl Survey<'_> {
    pub(super) fn examine(&mut self, number: InodeNo, inode: &Inode) -> Result<()> {
        let problems_before = self.problems.len();
        let xattr_blocks = self.examine_attributes(number, inode)?;
        let content_blocks = self.examine_contents(number, inode)?;
        let counts_are_right = inode.content_blocks == content_blocks && inode.xattr_blocks == xattr_blocks;
        if !counts_are_right && self.problems.len() == problems_before {
            let flaw = Flaw::BlockCounts { content: content_blocks, xattrs: xattr_blocks };
            self.note(Subject::File(number), flaw);
        }
        if inode.orphan != 0 || inode.previous_orphan != 0 || inode.next_orphan != 0 {
            self.orphan_links.insert(number, (inode.previous_orphan.get(), inode.next_orphan.get()));
        }
        Ok(())
    }

    /// Returns whether the block is claimed for the first time as metadata.
    pub(super) fn claim_metadata(&mut self, block: BlockNo) -> bool {
        self.used.claim(block..block + 1, &mut self.contested);
        self.metadata.insert(block)
    }

    /// Claims a tree's nodes, and returns what is wrong with them.
    fn claim_tree(&mut self, tree: &Tree) -> Result<Option<Flaw>> {
        let mut flaw = tree.faults.first().map(|fault| Flaw::Node(fault.block, fault.cause));
        for fault in tree.faults.iter().filter(|fault| self.volume.layout.in_file_area(fault.block, 1)) {
            self.broken.insert(fault.block);
        }
        for &node in &tree.nodes {
            if !self.claim_metadata(node) {
                flaw.get_or_insert(Flaw::SharedNode(node));
                self.shared_nodes += 1;
            }
        }
        if self.shared_nodes > MAX_SHARED_NODES {
            return Err(Error::Invalid("too many files share their trees; restore the disk from a copy"));
        }
        Ok(flaw)
    }

    fn examine_attributes(&mut self, number: InodeNo, inode: &Inode) -> Result<u8> {
        let tree = Tree::of_attributes(self.volume, inode)?;
        let blocks = u8::try_from(tree.nodes.len());
        if self.claim_tree(&tree)?.is_some() || !read_attributes(&tree).1 || blocks.is_err() {
            self.note(Subject::File(number), Flaw::Xattrs);
        }
        Ok(blocks.unwrap_or(u8::MAX))
    }

    /// Returns how many blocks the contents take.
    fn examine_contents(&mut self, number: InodeNo, inode: &Inode) -> Result<u64> {
        let tree = Tree::of_contents(self.volume, inode)?;
        let tree_flaw = self.claim_tree(&tree)?;
        let mut blocks = tree.nodes.len() as u64;
        let item_flaw = match inode.kind() {
            FileKind::File => self.examine_extents(number, inode, &tree, &mut blocks),
            FileKind::Directory => self.examine_entries(number, inode, &tree)?,
            FileKind::Symlink => read_target(inode, &tree).is_none().then_some(Flaw::Symlink),
            _ => (!tree.items().is_empty()).then_some(Flaw::SpecialContents),
        };
        // A bad node explains bad items. But a link without its target cannot be rebuilt.
        let flaw = if item_flaw == Some(Flaw::Symlink) { item_flaw } else { tree_flaw.or(item_flaw) };
        if let Some(flaw) = flaw {
            self.note(Subject::File(number), flaw);
        }
        Ok(blocks)
    }

    fn examine_extents(
        &mut self,
        number: InodeNo,
        inode: &Inode,
        tree: &Tree,
        blocks: &mut u64,
    ) -> Option<Flaw> {
        let (extents, whole) = read_extents(self.volume, tree);
        for extent in &extents {
            self.used.claim(extent.addresses(), &mut self.contested);
            *blocks += extent.length;
        }
        let size = self.volume.layout.block_size();
        if let Some(last) = extents.iter().rfind(|extent| extent.written)
            && last.end() > size.end_block(inode.size.get())
            && inode.orphan == 0
        {
            let end = size.offset_of(last.end()).min(MAX_FILE_BYTES);
            self.note(Subject::File(number), Flaw::DataPastSize { end });
        }
        (!whole).then_some(Flaw::Extents)
    }

    fn examine_entries(&mut self, number: InodeNo, inode: &Inode, tree: &Tree) -> Result<Option<Flaw>> {
        let listing = Listing::read(self.volume, tree);
        for (cookie, entry) in &listing.entries {
            self.count_entry(number, *cookie, entry)?;
        }
        if let Some(directory) = self.census.get_mut(number) {
            directory.has_entries = !listing.entries.is_empty();
        }
        let least_cookie = listing.entries.last().map_or(Cookie::FIRST.0, |(last, _)| last.0 + 1);
        let flaws = [
            (listing.has_malformed, Flaw::Entries),
            (listing.has_duplicates, Flaw::DuplicateName),
            (!listing.is_indexed, Flaw::Index),
            (inode.next_cookie < least_cookie, Flaw::NextCookie),
        ];
        Ok(flaws.into_iter().find_map(|(found, flaw)| found.then_some(flaw)))
    }

    /// Who owns a block is not remembered, so this reads every file again, if there is a reason to.
    pub(super) fn name_owners_of_disputed_blocks(&mut self) -> Result<()> {
        let volume = self.volume;
        if self.contested.is_empty() {
            return Ok(());
        }
        let mut found = Vec::new();
        self.for_each_inode("finding owners", |number, inode| {
            let tree = Tree::of_contents(volume, inode)?;
            let extents =
                if inode.kind() == FileKind::File { read_extents(volume, &tree).0 } else { Vec::new() };
            if let Some(extent) = extents.iter().find(|extent| self.contested.overlaps(extent.addresses())) {
                found.push((number, Flaw::SharedBlocks(extent.address)));
            }
            Ok(())
        })?;
        found.into_iter().for_each(|(number, flaw)| self.note(Subject::File(number), flaw));
        Ok(())
    }
}
