//! Remedies for file data that does not match its sums.

use rangemap::RangeSet;

use super::editor::Editor;
use super::trees::store_file;
use crate::disk::Content;
use crate::fs::error::Result;
use crate::fs::format::{FileBlock, InodeNo, Sum, Sums};
use crate::fs::fsck::problem::{Problem, ProblemKind};
use crate::fs::fsck::read::{RawTree, read_extents, read_sums};

/// A scan lists one file's problems together.
pub fn mend(editor: &mut Editor, problems: &[&Problem]) -> Result<()> {
    for of_file in problems.chunk_by(|a, b| a.subject == b.subject) {
        if let Some(number) = of_file[0].inode() {
            mend_file(editor, number, of_file)?;
            editor.settle()?;
        }
    }
    editor.volume.medium.flush()
}

fn mend_file(editor: &mut Editor, number: InodeNo, problems: &[&Problem]) -> Result<()> {
    let (volume, size) = (editor.volume, editor.volume.layout.block_size());
    let tree = RawTree::of_contents(volume, &editor.inode(number)?)?;
    let (mut sums, mut lost) = (read_sums(&tree).0, RangeSet::new());
    for problem in problems {
        match problem.kind {
            ProblemKind::FlippedBit { offset, block } => {
                let (index, mut bytes) = (size.block_at(offset), volume.read(block, Content::Data)?);
                let item = sums.binary_search_by_key(&Sums::key_of(index), Sums::key).ok();
                // Only one sector changes, so a crash can do no harm.
                if item.and_then(|at| sums[at].get(index).correct(&mut bytes)).is_some() {
                    volume.medium.write(block, &bytes)?;
                }
            }
            ProblemKind::DamagedData { start, end } => lost.insert(size.blocks_touching(start..end)),
            _ => {}
        }
    }
    if lost.is_empty() {
        return Ok(());
    }
    for item in &mut sums {
        let indexes = item.blocks().start.0..item.blocks().end.0;
        indexes
            .map(FileBlock)
            .filter(|index| lost.contains(index))
            .for_each(|index| item.set(index, Sum::LOST));
    }
    store_file(editor, number, &tree, &read_extents(volume, &tree).0, &sums)
}
