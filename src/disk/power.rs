//! A disk's power switch.
//!
//! Invariant: a flush that returns success had power from its start to its end. So a cut never loses
//! a write that was reported durable.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::{Disk, Geometry, Hints, Logging, Sector, Tag};

/// A disk that can be switched off, once and for good.
pub struct PowerSwitch {
    disk: Arc<dyn Disk>,
    is_cut: AtomicBool,
    fading: OnceLock<Mutex<Fading>>,
}

/// Power that is about to go.
struct Fading {
    flushes_left: u32,
    random: fastrand::Rng,
}

impl PowerSwitch {
    /// `disk`, switched on.
    pub fn new(disk: Arc<dyn Disk>) -> Self {
        Self { disk, is_cut: AtomicBool::new(false), fading: OnceLock::new() }
    }

    /// Every later request fails. A write under way may land, but is not acknowledged.
    pub fn cut(&self) {
        self.is_cut.store(true, Ordering::SeqCst);
    }

    /// Lets `flushes` more flushes succeed. After them reads and flushes fail, and `seed` decides for
    /// each sector that is written whether it lands.
    pub fn fade(&self, flushes: u32, seed: u64) {
        let random = fastrand::Rng::with_seed(seed);
        self.fading.get_or_init(|| Mutex::new(Fading { flushes_left: flushes, random }));
    }

    /// The state of the fade, once its last flush has passed and writes are being torn.
    fn tearing(&self) -> Option<&Mutex<Fading>> {
        self.fading.get().filter(|fading| fading.lock().flushes_left == 0)
    }

    fn check(&self) -> io::Result<()> {
        if self.is_cut.load(Ordering::SeqCst) || self.tearing().is_some() {
            return Err(io::Error::other("the disk has lost power"));
        }
        Ok(())
    }

    fn while_powered(&self, request: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        self.check()?;
        request()?;
        // The power may have gone while the request ran.
        self.check()
    }
}

impl Disk for PowerSwitch {
    fn geometry(&self) -> Geometry {
        self.disk.geometry()
    }

    fn read(&self, first: Sector, buffer: &mut [u8], tag: Tag) -> io::Result<()> {
        self.while_powered(|| self.disk.read(first, buffer, tag))
    }

    fn write(&self, first: Sector, bytes: &[u8], tag: Tag) -> io::Result<()> {
        let Some(fading) = self.tearing().filter(|_| !self.is_cut.load(Ordering::SeqCst)) else {
            return self.while_powered(|| self.disk.write(first, bytes, tag));
        };
        (first.0..)
            .zip(bytes.chunks(self.geometry().sector_bytes()))
            .filter(|_| fading.lock().random.bool())
            .try_for_each(|(sector, bytes)| self.disk.write(Sector(sector), bytes, tag))
    }

    fn confirm(&self, first: Sector, length_bytes: usize) -> io::Result<()> {
        self.disk.confirm(first, length_bytes)
    }

    fn before_logging(&self, blocks: &mut [(Sector, &mut [u8])], tag: Tag) -> io::Result<Logging> {
        self.disk.before_logging(blocks, tag)
    }

    fn discard(&self, first: Sector, length_bytes: usize) -> io::Result<()> {
        self.while_powered(|| self.disk.discard(first, length_bytes))
    }

    fn flush(&self) -> io::Result<()> {
        self.while_powered(|| self.disk.flush())?;
        if let Some(mut fading) = self.fading.get().map(Mutex::lock) {
            fading.flushes_left = fading.flushes_left.saturating_sub(1);
        }
        Ok(())
    }

    fn hints(&self) -> Hints {
        self.disk.hints()
    }
}
