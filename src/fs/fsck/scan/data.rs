//! Reads every file's data, so that the medium learns which of it is bad, and checks it against its sums.

use super::Scan;
use crate::fs::error::Result;
use crate::fs::format::{Extent, FileBlock, FileKind, Inode, Sum, Sums};
use crate::fs::fsck::problem::{ProblemKind, Subject};
use crate::fs::fsck::read::{Health, RawTree, read_extents, read_sums};

/// What one request reads. It is summed while the processor's cache still has it.
const BATCH_BLOCKS: u64 = 128;

impl Scan<'_> {
    pub(super) fn check_data(&mut self) -> Result<()> {
        let (mut found, mut buffer, mut unsummed_blocks) = (Vec::new(), Vec::new(), 0);
        self.for_each_inode("reading file data", |number, inode| {
            if inode.kind() == FileKind::File {
                let (problems, unsummed) = self.check_file_data(inode, &mut buffer)?;
                found.extend(problems.into_iter().map(|kind| (number, kind)));
                // The next mount sums what a crash has caught in the middle of an overwrite.
                unsummed_blocks += if inode.orphan == 0 { unsummed } else { 0 };
            }
            Ok(())
        })?;
        self.unsummed_blocks = unsummed_blocks;
        found.into_iter().for_each(|(number, kind)| self.note(Subject::File(number), kind));
        Ok(())
    }

    /// Also returns how many blocks have no sum.
    fn check_file_data(&self, inode: &Inode, buffer: &mut Vec<u8>) -> Result<(Vec<ProblemKind>, u64)> {
        let (volume, size) = (self.volume, self.volume.layout.block_size());
        let tree = RawTree::of_contents(volume, inode)?;
        let items = read_sums(&tree).0;
        let sum_of = |index: FileBlock| {
            items
                .binary_search_by_key(&Sums::key_of(index), Sums::key)
                .map_or(Sum::NONE, |at| items[at].get(index))
        };
        let (mut problems, mut unsummed) = (Vec::new(), 0);
        for batch in read_extents(volume, &tree).0.iter().filter(|extent| extent.written).flat_map(batches) {
            buffer.resize(batch.length as usize * size.bytes(), 0);
            volume.medium.read_data(batch.address, buffer)?;
            let bad = volume.medium.bad_within(batch.addresses());
            for (number, bytes) in (0..).zip(buffer.chunks_mut(size.bytes())) {
                let (index, address) = (batch.first + number, batch.address + number);
                match volume.journal.blocks.get(&address) {
                    Some(logged) => bytes.copy_from_slice(logged),
                    // That is a problem of its own.
                    None if bad.contains(&(address, Health::Unreadable)) => continue,
                    None => {}
                }
                let (sum, start) = (sum_of(index), size.offset_of(index));
                unsummed += u64::from(sum == Sum::NONE);
                if sum == Sum::LOST || sum.accepts(bytes) {
                    continue;
                }
                let end = size.offset_of(index + 1).min(inode.size.get()).max(start + 1);
                match (sum.correct(bytes), problems.last_mut()) {
                    (Some(byte), _) => {
                        problems.push(ProblemKind::FlippedBit { offset: start + byte as u64, block: address })
                    }
                    (None, Some(ProblemKind::DamagedData { end: last_end, .. })) if *last_end == start => {
                        *last_end = end
                    }
                    (None, _) => problems.push(ProblemKind::DamagedData { start, end }),
                }
            }
        }
        Ok((problems, unsummed))
    }
}

fn batches(extent: &Extent) -> impl Iterator<Item = Extent> {
    let starts = (extent.first.0..extent.end().0).step_by(BATCH_BLOCKS as usize).map(FileBlock);
    starts.filter_map(|first| extent.clipped(&(first..first + BATCH_BLOCKS)))
}
