//! Saving what can be read of a damaged source, and naming what cannot.

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::Meter;
use super::tree::{Member, at};
use crate::fs::format::BlockSize;
use crate::text::counted;

pub struct Salvage<'a> {
    pub meter: &'a dyn Meter,
    losses: AtomicUsize,
}

impl<'a> Salvage<'a> {
    pub fn new(meter: &'a dyn Meter) -> Self {
        Self { meter, losses: 0.into() }
    }

    pub fn lose(&self, path: &[u8], error: io::Error) {
        self.losses.fetch_add(1, Relaxed);
        self.meter.lose(at(path)(error).to_string());
    }

    /// Gives `take` each piece of a file's data with its offset. A block that cannot be read becomes zeros.
    pub fn copy(
        &self,
        path: &[u8],
        member: &Member,
        buffer: &mut [u8],
        mut take: impl FnMut(u64, &[u8]) -> io::Result<()>,
    ) -> io::Result<()> {
        let (mut first_failure, mut lost_bytes, step) = (None, 0, BlockSize::Small.bytes());
        for (offset, length) in member.chunks() {
            let chunk = &mut buffer[..length];
            if member.contents.read_at(offset, chunk).is_err() {
                for (offset, block) in (offset..).step_by(step).zip(chunk.chunks_mut(step)) {
                    if let Err(error) = member.contents.read_at(offset, block) {
                        block.fill(0);
                        lost_bytes += block.len();
                        first_failure.get_or_insert((offset, error));
                    }
                }
            }
            take(offset, chunk)?;
            self.meter.advance(length as u64);
        }
        if let Some((offset, cause)) = first_failure {
            let lost = counted(lost_bytes, "byte");
            self.lose(
                path,
                io::Error::other(format!("zeros stand for {lost}, the first at {offset}: {cause}")),
            );
        }
        Ok(())
    }

    /// Fails if anything was lost.
    pub fn verdict(self) -> io::Result<()> {
        match self.losses.into_inner() {
            0 => Ok(()),
            count => {
                Err(io::Error::other(format!("not everything was saved: {}", counted(count, "problem"))))
            }
        }
    }
}
