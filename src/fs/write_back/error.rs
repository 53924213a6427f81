//! Remembering that a file's data did not reach the disk.
//!
//! ext4 tells each descriptor once. Descriptors are not seen here, so every fsync of the file fails until one
//! has said so and the file is written again: no program hears "safe" because another heard the error first.

use parking_lot::Mutex;

use crate::error::{Error, Result};

#[derive(Default)]
pub struct WriteBackError(Mutex<Option<Known>>);

struct Known {
    cause: Error,
    was_reported: bool,
}

impl WriteBackError {
    pub fn record(&self, cause: &Error) {
        *self.0.lock() = Some(Known { cause: cause.clone(), was_reported: false });
    }

    /// For fsync.
    pub fn report(&self) -> Result<()> {
        let mut known = self.0.lock();
        let Some(known) = known.as_mut() else { return Ok(()) };
        known.was_reported = true;
        Err(known.cause.clone())
    }

    /// Fails if there was a loss that nobody has heard of.
    pub fn check_unreported(&self) -> Result<()> {
        self.0
            .lock()
            .as_ref()
            .filter(|known| !known.was_reported)
            .map_or(Ok(()), |known| Err(known.cause.clone()))
    }

    /// Fails if there was a loss, reported or not.
    pub fn check(&self) -> Result<()> {
        self.0.lock().as_ref().map_or(Ok(()), |known| Err(known.cause.clone()))
    }

    /// Whether damaged metadata caused the loss. Unlike a failed request, that does not pass.
    pub fn is_from_damage(&self) -> bool {
        matches!(self.check(), Err(Error::Damaged { .. }))
    }

    /// The file is being changed by somebody who could know of the loss.
    pub fn move_on(&self) {
        self.0.lock().take_if(|known| known.was_reported);
    }

    /// The file is gone.
    pub fn clear(&self) {
        self.0.lock().take();
    }

    pub fn is_clear(&self) -> bool {
        self.0.lock().is_none()
    }
}
