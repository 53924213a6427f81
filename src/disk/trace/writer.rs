//! Writing a trace. A trace that cannot be written stops; the disk goes on.

use std::fmt;
use std::fs::{File, OpenOptions, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::{COLUMNS, Event, SIGNATURE, TraceRecord, VERSION, kind_name};
use crate::disk::{Geometry, Mechanics, Operation};
use crate::text::Escaped;

struct TraceFile {
    file: File,
    line: Vec<u8>,
    /// The time on the newest line, which a line that has no time of its own repeats.
    latest: Duration,
}

/// A trace that is being written.
pub struct Trace {
    geometry: Geometry,
    began: Instant,
    output: Mutex<Option<TraceFile>>,
}

/// Shows a value, or a dash for none.
fn field(value: Option<impl fmt::Display>) -> impl fmt::Display {
    fmt::from_fn(move |f| if let Some(value) = &value { value.fmt(f) } else { f.write_str("-") })
}

impl Trace {
    /// Starts a trace at `path`. It replaces an older trace there, but no other file.
    pub fn create(path: &Path, geometry: Geometry, mechanics: Mechanics) -> io::Result<Self> {
        let mut file = OpenOptions::new().append(true).create(true).mode(0o600).open(path)?;
        let kind = file.metadata()?.file_type();
        if kind.is_block_device() {
            return Err(io::Error::other("it is a block device; name a file"));
        }
        // A pipe or a terminal has no earlier contents to protect.
        if kind.is_file() {
            claim_and_empty(&file, path)?;
        }
        let (cylinders, sectors) = (geometry.cylinders(), geometry.sectors_per_cylinder());
        let shape = format!("# geometry {cylinders} {sectors} {}", geometry.sector_bytes());
        file.write_all(
            format!("{SIGNATURE}{VERSION}\n{shape}\n# drive {mechanics}\n{COLUMNS}\n").as_bytes(),
        )?;
        let output = TraceFile { file, line: Vec::new(), latest: Duration::ZERO };
        Ok(Self { geometry, began: Instant::now(), output: Mutex::new(Some(output)) })
    }

    /// Notes that the directory `parent` knows `inode` as `name`.
    pub fn name(&self, inode: u64, parent: u64, name: &[u8]) {
        self.append(|output| {
            let time = output.latest.as_micros();
            writeln!(output.line, "{time}\tname\t-\t-\t-\t-\t-\t-\t-\t{inode}\t{parent}/{}", Escaped(name))
        });
    }

    /// The real time since the trace began.
    pub(in crate::disk) fn age(&self) -> Duration {
        self.began.elapsed()
    }

    pub(crate) fn record(&self, record: &TraceRecord) {
        let placed = |value: u64| field((record.event != Event::Request(Operation::Flush)).then_some(value));
        self.append(|output| {
            output.latest = output.latest.max(record.time);
            writeln!(
                output.line,
                "{}\t{}\t{}\t{}\t{}\t{}\t{}\t{}\t{}\t{}\t{}",
                record.time.as_micros(),
                record.event.name(),
                placed(record.first.0),
                placed(record.sectors),
                placed(self.geometry.locate(record.first).0.into()),
                record.seek_cylinders,
                record.wait.as_micros(),
                record.disk_time.as_micros(),
                kind_name(record.tag.content),
                field(record.tag.file),
                field(record.failed.then_some("failed").or(record.is_buffered.then_some("buffered"))),
            )
        });
    }

    fn append(&self, compose: impl FnOnce(&mut TraceFile) -> io::Result<()>) {
        let mut slot = self.output.lock();
        let Some(output) = slot.as_mut() else { return };
        output.line.clear();
        if let Err(error) = compose(output).and_then(|()| output.file.write_all(&output.line)) {
            log::error!("the trace ends here, since it cannot be written: {error}");
            *slot = None;
        }
    }
}

/// Empties `file`, if it is a trace that no other drive is writing, and makes it private.
fn claim_and_empty(file: &File, path: &Path) -> io::Result<()> {
    let mut start = Vec::new();
    File::open(path)?.take(SIGNATURE.len() as u64).read_to_end(&mut start)?;
    if !SIGNATURE.as_bytes().starts_with(&start) {
        let why = "it exists and is not a trace; remove it or choose another name";
        return Err(io::Error::new(io::ErrorKind::AlreadyExists, why));
    }
    if let Err(std::fs::TryLockError::WouldBlock) = file.try_lock() {
        let why = "another drive is writing its trace there; choose another name";
        return Err(io::Error::new(io::ErrorKind::ResourceBusy, why));
    }
    if file.metadata()?.permissions().mode() & 0o077 != 0 {
        file.set_permissions(Permissions::from_mode(0o600))?;
    }
    file.set_len(0)
}
