//! copy_file_range.

use crate::fs::error::Result;
use crate::fs::format::InodeNo;
use crate::fs::ops::at_once::Job;
use crate::fs::ops::contents::write::CHUNK_BYTES;
use crate::fs::ops::{Caller, FileSystem, Written};

impl FileSystem {
    /// Copies between files, or between two parts of one that do not overlap.
    pub fn copy_range(
        &self,
        caller: &dyn Caller,
        from: (InodeNo, u64),
        to: (InodeNo, u64),
        length: usize,
    ) -> Result<Written> {
        let length = self.stat(caller, from.0)?.size.saturating_sub(from.1).min(length as u64) as usize;
        if length > CHUNK_BYTES {
            caller.wait().check()?;
        }
        self.decide(caller, &self.active.enter(to.0), Job::Change(length as u64))?;
        let mut total = Written::default();
        while total.bytes < length {
            let done = total.bytes as u64;
            let data = self.read(caller, from.0, from.1 + done, CHUNK_BYTES.min(length - total.bytes));
            let copied = data.and_then(|data| {
                Ok((self.write(caller, to.0, to.1.saturating_add(done), &data)?, data.len()))
            });
            let (written, read_bytes) = match copied {
                // The caller has to hear of what was copied, and meets the error again with the rest.
                Err(_) if done > 0 => break,
                copied => copied?,
            };
            total += written;
            if written.bytes == 0 || written.bytes < read_bytes {
                break;
            }
        }
        Ok(total)
    }
}
