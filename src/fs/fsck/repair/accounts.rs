//! Writes the bitmaps, the group table and the ledger as the scan computed them. This stage runs last,
//! because every other stage may allocate or free blocks.

use zerocopy::IntoBytes;

use super::editor::Editor;
use super::inodes::store_ledger;
use crate::fs::error::Result;
use crate::fs::format::{Bitmap, BlockKind, Group, GroupCounts, HEADER_BYTES};
use crate::fs::fsck::problem::Problem;

pub fn recount(editor: &mut Editor, _: &[&Problem]) -> Result<()> {
    let (scan, layout) = (editor.scan, editor.volume.layout);
    let groups: Vec<_> = layout.groups().collect();
    for groups in groups.chunk_by(|&a, &b| layout.counts_of(a).0 == layout.counts_of(b).0) {
        groups.iter().try_for_each(|&group| rewrite_bitmaps(editor, group))?;
        if groups.iter().any(|&group| scan.counts[group.0 as usize] != Some(scan.true_counts(group))) {
            let block = editor.replace(layout.counts_of(groups[0]).0, BlockKind::GroupTable);
            for &group in groups {
                let place = &mut block[layout.counts_of(group).1..][..size_of::<GroupCounts>()];
                place.copy_from_slice(scan.true_counts(group).as_bytes());
            }
        }
    }
    store_ledger(editor, scan.true_ledger());
    Ok(())
}

/// A bitmap with no bit set is never read, so it is not written.
fn rewrite_bitmaps(editor: &mut Editor, group: Group) -> Result<()> {
    for bitmap in Bitmap::ALL {
        let words = editor.scan.true_bitmap(bitmap).words(group);
        if !words.is_empty() && editor.volume.bitmap(group, bitmap, None)?.as_deref() != Some(words) {
            let block = editor.replace(editor.volume.layout.bitmap(group, bitmap), BlockKind::Bitmap);
            for (place, word) in block[HEADER_BYTES..].as_chunks_mut().0.iter_mut().zip(words) {
                *place = word.to_le_bytes();
            }
        }
    }
    editor.settle()
}
