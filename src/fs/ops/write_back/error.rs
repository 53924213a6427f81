//! Write-back errors: remembering that a file's data did not reach the disk, until fsync can say so.
//!
//! Linux's `errseq_t` tells each descriptor once. FUSE shows no descriptors here, so every fsync of the file
//! fails until one has reported the error and the file is written again. No program hears "safe" only because
//! another heard the error first.

use parking_lot::Mutex;

use crate::fs::error::{Error, Result};
use crate::fs::format::InodeNo;
use crate::fs::ops::FileSystem;

#[derive(Default)]
pub struct WriteBackError(Mutex<Option<RecordedError>>);

struct RecordedError {
    cause: Error,
    was_reported: bool,
}

impl WriteBackError {
    pub fn record(&self, cause: &Error) {
        *self.0.lock() = Some(RecordedError { cause: cause.clone(), was_reported: false });
    }

    /// For fsync and rename: fails if there is an error, and notes that it has been reported.
    pub fn report(&self) -> Result<()> {
        let mut recorded = self.0.lock();
        let Some(recorded) = recorded.as_mut() else { return Ok(()) };
        recorded.was_reported = true;
        Err(recorded.cause.clone())
    }

    /// Fails if there is an error that no fsync has reported.
    pub fn check_unreported(&self) -> Result<()> {
        match &*self.0.lock() {
            Some(RecordedError { cause, was_reported: false }) => Err(cause.clone()),
            _ => Ok(()),
        }
    }

    /// Whether damaged metadata caused the error. Unlike a failed request, that does not pass.
    pub fn is_from_damage(&self) -> bool {
        matches!(*self.0.lock(), Some(RecordedError { cause: Error::Damaged { .. }, .. }))
    }

    /// Clears the error if an fsync has already reported it. Called when the file is written again.
    pub fn clear_if_reported(&self) {
        self.0.lock().take_if(|recorded| recorded.was_reported);
    }

    /// Called when the file is freed.
    pub fn clear(&self) {
        self.0.lock().take();
    }

    pub fn is_clear(&self) -> bool {
        self.0.lock().is_none()
    }
}

impl FileSystem {
    /// Remembers that data which a program has handed over could not be kept, for fsync and unmount to report.
    pub fn record_write_error(&self, inode: InodeNo, cause: &Error) {
        self.active.enter(inode).write_back_error.record(cause);
    }

    /// Notes that a program has heard of the file's error by another way than fsync.
    pub fn note_write_error_reported(&self, inode: InodeNo) {
        self.active.enter(inode).report_unwritten().ok();
    }

    /// Whether the file's fsync would report that some of its data was not kept.
    pub fn has_write_error(&self, inode: InodeNo) -> bool {
        self.active.find(inode).is_some_and(|active| !active.write_back_error.is_clear())
    }

    /// Fails while any file has such an error, or a page that waits for space, that no fsync has reported.
    pub fn check_write_errors(&self) -> Result<()> {
        self.active.all().iter().try_for_each(|active| {
            active.write_back_error.check_unreported().and(active.waiting.lock().check_unreported())
        })
    }
}
