//! Copying a disk that is in use, as of one moment.
//!
//! [`send`] copies the blocks in use while programs go on, and notes what is written meanwhile. Then it closes the
//! gate, syncs, and copies only that. So the pause depends on how busy the disk is, and not on how full.
//!
//! What arrives is the disk that a power cut would leave in the pause. [`Replica::finish`] recovers it like any other.

use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use rangemap::RangeSet;

use super::blocks::{bytes_in_use, bytes_of, read_all, total_bytes};
use super::draft::blank_image;
use super::pending::{Pending, hold};
use super::tree::nonzero_runs;
use crate::disk::{Disk, DriveListener, FaultKind, Geometry, Operation, Served};
use crate::fs::attach::{Attached, prefixed};
use crate::fs::fsck::read::RawVolume;
use crate::fs::{FileSystem, Options};
use crate::text::shown;

/// The pause begins once a round has had less than this to copy, or after this many rounds.
const FEW_BYTES: u64 = 64 << 20;
const MAX_ROUNDS_BEFORE_PAUSE: usize = 3;

/// Takes a disk's bytes. A later piece replaces an earlier one.
pub trait Receiver {
    fn begin(&mut self, geometry: Geometry) -> io::Result<()>;
    /// This many more bytes are to come.
    fn expect(&mut self, bytes: u64) -> io::Result<()>;
    fn take(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()>;
}

/// The bytes of which the receiver has the present version.
struct UpToDate {
    bytes: Mutex<RangeSet<u64>>,
    sector_bytes: u64,
}

impl DriveListener for UpToDate {
    fn served(&self, request: &Served) {
        if request.operation == Operation::Write && request.length_bytes > 0 {
            let start = request.first.0 * self.sector_bytes;
            self.bytes.lock().remove(start..start + request.length_bytes as u64);
        }
    }
}

/// `collect` brings in what programs have written and the file system has not seen yet.
pub fn send(
    files: &FileSystem,
    attached: &Attached,
    collect: impl Fn() -> io::Result<()>,
    receiver: &mut dyn Receiver,
) -> io::Result<()> {
    if attached
        .faults
        .list()
        .iter()
        .any(|armed| matches!(armed.fault.kind, FaultKind::Stall | FaultKind::LyingFlush))
    {
        return Err(io::Error::other("a fault keeps writes from its disk; clear the faults first"));
    }
    // These reads move no head, and meet no injected fault.
    let disk = attached.medium();
    receiver.begin(disk.geometry())?;
    let sent =
        Arc::new(UpToDate { bytes: Mutex::default(), sector_bytes: disk.geometry().sector_bytes() as u64 });
    let _listening = attached.drive.probe.listen(sent.clone());
    // Returns how many bytes it has sent.
    let mut round = || {
        let committed = files.committed();
        let used = bytes_in_use(&RawVolume::of_mount(disk, committed.blocks)?, committed.end)?;
        let lacking = {
            // They count as sent before they are read, so that no write in between is overlooked.
            let mut sent = sent.bytes.lock();
            let lacking = RangeSet::from_iter(used.iter().flat_map(|bytes| sent.gaps(bytes)));
            sent.extend(lacking.iter().cloned());
            lacking
        };
        let lacking_bytes = total_bytes(&lacking);
        receiver.expect(lacking_bytes)?;
        read_all(disk, lacking, |offset, bytes| receiver.take(offset, bytes)).map(|()| lacking_bytes)
    };
    for _ in 0..MAX_ROUNDS_BEFORE_PAUSE {
        collect()?;
        files.sync()?;
        if round()? < FEW_BYTES {
            break;
        }
    }
    collect()?;
    let _closed = files.gate().close()?;
    files.sync()?;
    // The file system may still be freeing deleted files, or emptying its journal. That ends.
    while round()? > 0 {}
    Ok(())
}

/// A snapshot that is being written.
pub struct Replica<'a> {
    path: &'a Path,
    pending: Pending,
    /// `None` until the geometry is known.
    image: Option<Arc<dyn Disk>>,
    /// The parts of the file that are not holes.
    written: RangeSet<u64>,
    meter: &'a dyn super::Meter,
    _replaced: Option<Attached>,
}

impl<'a> Replica<'a> {
    /// A file that is not empty is replaced only with `force`, and never while it is in use as a disk.
    pub fn new(path: &'a Path, force: bool, meter: &'a dyn super::Meter) -> io::Result<Self> {
        let named = |error| prefixed(shown(path), error);
        let pending = Pending::new(path).map_err(named)?;
        let _replaced = hold(path)?;
        if !force && path.metadata().is_ok_and(|old| old.len() > 0) {
            return Err(named(io::Error::new(
                ErrorKind::AlreadyExists,
                "it exists; use --force to replace it",
            )));
        }
        Ok(Self { path, pending, image: None, written: RangeSet::new(), meter, _replaced })
    }

    pub fn file(&self) -> &std::fs::File {
        &self.pending.file
    }

    /// Replays the journal, frees the files that were open and deleted, and gives the copy its name.
    pub fn finish(self) -> io::Result<()> {
        let path = self.path;
        self.recover().and_then(|()| self.pending.finish()).map_err(|error| prefixed(shown(path), error))
    }

    fn recover(&self) -> io::Result<()> {
        let image = self.image.as_ref().ok_or(ErrorKind::UnexpectedEof)?;
        let files =
            FileSystem::mount(image.clone(), Options { background_work: false, ..Options::default() })?;
        if files.is_read_only() {
            return Err(io::Error::other(
                "the copy could not be recovered: the disk is damaged, or the host is full",
            ));
        }
        // What was freed during the copy, and the records, only take space. Not every host can punch holes.
        let layout = files.layout();
        files.trim(0..layout.geometry().total_bytes(), 0).ok();
        files.close()?;
        let records = bytes_of(layout, layout.journal());
        image.discard(layout.sector_of(layout.journal().start), (records.end - records.start) as usize).ok();
        Ok(())
    }

    fn write(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let place = offset..offset + bytes.len() as u64;
        // Zeros are left as holes, unless they replace something.
        let mut runs = RangeSet::from_iter(
            nonzero_runs(bytes).map(|run| offset + run.start as u64..offset + run.end as u64),
        );
        runs.extend(
            self.written.overlapping(&place).map(|old| old.start.max(place.start)..old.end.min(place.end)),
        );
        for run in runs {
            self.pending.file.write_all_at(
                &bytes[(run.start - offset) as usize..(run.end - offset) as usize],
                run.start,
            )?;
            self.written.insert(run);
        }
        Ok(())
    }
}

impl Receiver for Replica<'_> {
    fn begin(&mut self, geometry: Geometry) -> io::Result<()> {
        let image =
            blank_image(&self.pending.file, geometry).map_err(|error| prefixed(shown(self.path), error))?;
        self.image = Some(Arc::new(image));
        Ok(())
    }

    fn expect(&mut self, bytes: u64) -> io::Result<()> {
        self.meter.begin("copying", bytes);
        Ok(())
    }

    fn take(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.meter.advance(bytes.len() as u64);
        self.write(offset, bytes).map_err(|error| prefixed(shown(self.path), error))
    }
}
