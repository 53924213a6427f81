//! Finds strays: valid tree nodes that the bitmaps mark used, but that are unreachable because their parent
//! is lost. A node does not record its owner, so the owner has to be inferred.

use std::collections::BTreeMap;

use super::build::{Items, fill};
use super::editor::Editor;
use crate::disk::Content;
use crate::fs::error::Result;
use crate::fs::format::{Bitmap, BlockKind, BlockNo, Extent, HEADER_BYTES, Inode, Node};
use crate::fs::fsck::block_set::blocks_in;
use crate::fs::fsck::problem::Problem;
use crate::fs::fsck::read::{RawTree, read_extents};
use crate::fs::fsck::scan::Scan;

pub struct Strays(BTreeMap<BlockNo, (BlockKind, Vec<u8>)>);

impl Strays {
    pub fn find(scan: &Scan) -> Result<Self> {
        let (volume, mut strays) = (scan.volume, BTreeMap::new());
        for group in volume.layout.groups() {
            (scan.progress)("searching for lost nodes", group.0, volume.layout.group_count());
            let Some(counts) = scan.counts[group.0 as usize] else { continue };
            let stored = volume.bitmap(group, Bitmap::Used, Some(counts))?.unwrap_or_default();
            for address in blocks_in(stored, volume.layout.group_start(group)) {
                if scan.used.contains(address) || !volume.layout.in_file_area(address, 1) {
                    continue;
                }
                let block = volume.read(address, Content::Unknown)?;
                let kind =
                    volume.checksum_seed.verify(address, &block).ok().filter(|kind| kind.is_tree_node());
                strays.extend(kind.map(|kind| (address, (kind, block))));
            }
        }
        Ok(Self(strays))
    }

    pub fn of_kind(&self, wanted: BlockKind) -> impl Iterator<Item = (BlockNo, Node<'_>)> {
        let matching = self.0.iter().filter(move |(_, (kind, _))| *kind == wanted);
        matching.map(|(&address, (_, block))| (address, Node::checked_before(&block[HEADER_BYTES..])))
    }

    /// The items in the leaves of one kind.
    pub fn items(&self, kind: BlockKind) -> impl Iterator<Item = (u64, &[u8])> {
        self.of_kind(kind).filter(|(_, node)| node.is_leaf()).flat_map(|(_, node)| node.items())
    }

    /// The first key of the first leaf under a node.
    fn least_key(&self, node: Node) -> Option<u64> {
        if node.is_leaf() {
            return node.items().next().map(|(key, _)| key);
        }
        let child = Node::checked_before(&self.0.get(&node.child(0))?.1[HEADER_BYTES..]);
        (child.level() < node.level()).then(|| self.least_key(child))?
    }
}

/// Rebuilds a lost interior node from the strays, if they account exactly for the inode's block count.
pub fn regrow_branches(editor: &mut Editor, problems: &[&Problem]) -> Result<()> {
    let mut strays = None;
    for number in problems.iter().filter_map(|problem| problem.inode()) {
        let inode = editor.inode(number)?;
        let tree = RawTree::of_contents(editor.volume, &inode)?;
        let [bad] = tree.bad_nodes.as_slice() else { continue };
        if bad.level == 0 {
            continue;
        }
        let strays = match &mut strays {
            Some(strays) => strays,
            None => strays.insert(Strays::find(editor.scan)?),
        };
        let kind = inode.kind().content_nodes();
        let mut body = vec![0; editor.volume.layout.block_size().bytes() - HEADER_BYTES];
        if let Some(children) = children_at(strays, kind, bad.level - 1)
            && accounts_for_the_rest(editor, &inode, &tree, strays)
            && fill(&mut body, bad.level, &children) == children.len()
            && editor.space.take_over(bad.block)
        {
            editor.replace(bad.block, kind)[HEADER_BYTES..].copy_from_slice(&body);
            // These strays now have an owner, so no other inode may take them.
            strays.0.retain(|_, (other, _)| *other != kind);
        }
    }
    Ok(())
}

/// The items of a branch over all the strays of one level.
fn children_at(strays: &Strays, kind: BlockKind, level: u8) -> Option<Items> {
    let children = strays.of_kind(kind).filter(|(_, node)| node.level() == level);
    let pointer =
        |(address, node): (BlockNo, Node)| Some((strays.least_key(node)?, address.0.to_le_bytes().to_vec()));
    let mut children: Items = children.map(pointer).collect::<Option<_>>()?;
    children.sort_unstable();
    children.first_mut()?.0 = 0;
    children.is_sorted_by(|a, b| a.0 < b.0).then_some(children)
}

/// Whether the tree, its one lost node and the strays add up to the inode's block count.
fn accounts_for_the_rest(editor: &Editor, inode: &Inode, tree: &RawTree, strays: &Strays) -> bool {
    let kind = inode.kind().content_nodes();
    let mut blocks = (tree.nodes.len() + 1 + strays.of_kind(kind).count()) as u64;
    if kind == BlockKind::ExtentNode {
        let layout = &editor.volume.layout;
        let lost = strays.items(kind).filter_map(|(key, value)| Extent::parse(key, value, layout).ok());
        blocks += lost.chain(read_extents(editor.volume, tree).0).map(|extent| extent.length).sum::<u64>();
    }
    inode.content_blocks == blocks
}
