//! Cutting a write into whole blocks, which is all that the layers below deal in.
//!
//! Bytes past the size in a file's last block mean nothing, because a crash can leave some there. So whatever
//! makes a file longer zeroes them first.

use std::borrow::Cow;

use crate::fs::error::Result;
use crate::fs::format::FileBlock;
use crate::fs::ops::FileSystem;
use crate::fs::ops::contents::active::Active;
use crate::fs::ops::contents::read::check_regular;
use crate::fs::ops::contents::verify::Look;
use crate::fs::ops::write_back::write_out::Segment;
use crate::fs::wait::Wait;

impl FileSystem {
    /// Cuts a write into runs of whole blocks. A block that it covers only in part is completed with what
    /// the file has there.
    pub(in crate::fs::ops) fn cut_into_blocks<'d>(
        &self,
        wait: Wait,
        active: &Active,
        offset: u64,
        data: &'d [u8],
    ) -> Result<Vec<Segment<'d>>> {
        let size = self.block_size();
        let (head, rest) =
            data.split_at(data.len().min((offset.next_multiple_of(size as u64) - offset) as usize));
        let (middle, tail) = rest.split_at(rest.len() - rest.len() % size.bytes());
        let end_offset = offset + data.len() as u64;
        let file_bytes = self.volume.attempt(wait, |store| Ok(self.size_of(&store.file(active.inode)?)))?;

        let current_block =
            |index| self.read_checked(wait, active, |look| self.current_block(look, active, index));
        let mut segments = Vec::new();
        // A write that starts beyond the last block brings the rest of that block into the file.
        let old_last = size.block_at(file_bytes);
        // A page that waits for space has zeros there already, and must not become dirty without a reservation.
        let is_waiting = || active.waiting.lock().pages.range(old_last..old_last + 1).next().is_some();
        if old_last < size.block_at(offset) && size.within_block(file_bytes) > 0 && !is_waiting() {
            let cleaned = current_block(old_last)?;
            segments.extend(cleaned.map(|bytes| Segment { first: old_last, bytes: bytes.into() }));
        }
        let complete = |part: &[u8], at: u64| -> Result<Segment> {
            let first = size.block_at(at);
            // A block of which the write leaves nothing is not read, so that writing over a damaged one cures it.
            let keeps_some =
                size.offset_of(first) < file_bytes && (size.within_block(at) > 0 || end_offset < file_bytes);
            let kept = if keeps_some { current_block(first)? } else { None };
            let mut bytes = kept.unwrap_or_else(|| vec![0; size.bytes()]);
            bytes[size.within_block(at)..][..part.len()].copy_from_slice(part);
            Ok(Segment { first, bytes: bytes.into() })
        };
        if !head.is_empty() {
            segments.push(complete(head, offset)?);
        }
        if !middle.is_empty() {
            segments.push(Segment { first: size.end_block(offset), bytes: Cow::Borrowed(middle) });
        }
        if !tail.is_empty() {
            segments.push(complete(tail, end_offset - tail.len() as u64)?);
        }
        Ok(segments)
    }

    /// One block as the file has it now, with zeros past the file's end. `None` if it is stored nowhere.
    fn current_block(&self, look: Look, active: &Active, index: FileBlock) -> Result<Option<Vec<u8>>> {
        let found = self.volume.attempt(look.wait(), |store| {
            let file = store.file(active.inode)?;
            check_regular(&file)?;
            let meaningful_bytes = self.size_of(&file).saturating_sub(self.block_size().offset_of(index));
            let sources =
                (meaningful_bytes > 0).then(|| self.sources(store, active, &file, index..index + 1));
            Ok(sources.transpose()?.filter(|sources| !sources.is_empty()).zip(Some(meaningful_bytes)))
        })?;
        let Some((sources, meaningful_bytes)) = found else { return Ok(None) };
        let mut bytes = self.gather(look, active.inode, &sources)?;
        bytes.truncate(meaningful_bytes as usize);
        bytes.resize(self.block_size().bytes(), 0);
        Ok(Some(bytes))
    }
}
