//! Reading a trace. It may have been cut short by a crash, filtered, or saved by an editor.

use std::io::{self, BufRead, BufReader, Read};
use std::time::Duration;

use super::{CONTENTS, EVENTS, Event, SIGNATURE, TraceRecord, VERSION};
use crate::disk::{Geometry, Operation, Sector, Tag};
use crate::saved_text::{self, Decoded};
use crate::text::Escaped;
use crate::units::named;

const MAX_LINE_BYTES: u64 = 8 << 10;
const MAX_REQUEST_BYTES: u64 = 1 << 30;
/// About 36 years. With this bound, sums of times cannot overflow.
const MAX_MICROSECONDS: u64 = 1 << 50;

/// One line of a trace.
#[derive(Debug, PartialEq, Eq)]
pub enum TraceEntry {
    TraceRecord(TraceRecord),
    /// The directory `parent` knows `inode` as `name`, which is text already.
    Name {
        inode: u64,
        parent: u64,
        name: String,
    },
}

/// The entries of a trace, in the order of its lines.
pub struct Reader<R> {
    lines: Lines<R>,
    pub geometry: Geometry,
    /// The drive's options, as far as the lines read so far give them.
    pub drive: String,
    /// How many lines were passed over because their event is unknown.
    pub unknown_events: u64,
}

struct Lines<R> {
    input: BufReader<Decoded<R>>,
    line: Vec<u8>,
    number: u64,
    is_cut_short: bool,
}

impl<R: BufRead> Lines<R> {
    /// The next whole line that is not blank.
    fn next(&mut self) -> io::Result<Option<&[u8]>> {
        loop {
            self.line.clear();
            self.number += 1;
            let length = self.input.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', &mut self.line)?;
            // A crash of the host can leave zeros where the last lines should be.
            if self.line.contains(&0) || (!self.line.ends_with(b"\n") && (length as u64) < MAX_LINE_BYTES) {
                self.is_cut_short |= length > 0;
                return Ok(None);
            }
            if !self.line.ends_with(b"\n") {
                return Err(self.error("it is too long"));
            }
            if !saved_text::bare(&self.line).trim_ascii().is_empty() {
                return Ok(Some(saved_text::bare(&self.line)));
            }
        }
    }

    fn error(&self, why: &str) -> io::Error {
        malformed(format!("line {}: {why}; correct or delete that line", self.number))
    }
}

impl<R: BufRead> Reader<R> {
    /// Reads the header.
    pub fn new(input: R) -> io::Result<Self> {
        let mut input = saved_text::decode(input)?;
        if input.fill_buf()?.is_empty() {
            return Err(malformed("it is empty; record a trace with -o trace=FILE"));
        }
        let mut lines = Lines { input, line: Vec::new(), number: 0, is_cut_short: false };
        let version = match lines.next() {
            Err(error) if error.kind() != io::ErrorKind::InvalidData => return Err(error),
            line => line.ok().flatten().and_then(|line| line.strip_prefix(SIGNATURE.as_bytes())),
        };
        let version =
            version.ok_or_else(|| malformed("not a trace; record one with -o trace=FILE"))?.trim_ascii();
        if version != VERSION.to_string().as_bytes() {
            let why = format!("trace version {} is unknown to this program", Escaped(version));
            return Err(malformed(why + "; use a newer platterfs"));
        }
        let geometry = lines.next()?.and_then(parse_geometry);
        let geometry = geometry
            .ok_or_else(|| malformed("its second line is not `# geometry CYLINDERS SECTORS BYTES`"))?;
        Ok(Self { lines, geometry, drive: String::new(), unknown_events: 0 })
    }

    /// Whether the trace ended in the middle of a line, which was left out.
    pub fn is_cut_short(&self) -> bool {
        self.lines.is_cut_short
    }

    /// The next entry. Comments, and events that later releases may add, are passed over.
    pub fn next_entry(&mut self) -> io::Result<Option<TraceEntry>> {
        while let Some(line) = self.lines.next()? {
            if let Some(drive) = line.strip_prefix(b"# drive ") {
                self.drive = Escaped(drive.trim_ascii()).to_string();
            } else if !line.starts_with(b"#") && !line.starts_with(b"time_us\t") {
                match parse_entry(&String::from_utf8_lossy(line), self.geometry) {
                    Ok(None) => self.unknown_events += 1,
                    Ok(entry) => return Ok(entry),
                    Err(why) => return Err(self.lines.error(&why)),
                }
            }
        }
        Ok(None)
    }
}

fn parse_geometry(line: &[u8]) -> Option<Geometry> {
    let numbers = str::from_utf8(line.strip_prefix(b"# geometry ")?).ok()?;
    let mut numbers = numbers.split_whitespace().map(|number| number.parse().ok());
    Geometry::new(numbers.next()??, numbers.next()??, numbers.next()??).ok()
}

fn parse_entry(line: &str, geometry: Geometry) -> Result<Option<TraceEntry>, String> {
    let mut columns = line.split('\t');
    let fields: [Option<&str>; 11] = std::array::from_fn(|_| columns.next());
    if fields.contains(&None) {
        return Err("it has fewer than 11 tab-separated columns".into());
    }
    let [time, event, sector, sectors, _cylinder, seek, wait, disk, kind, file, note] =
        fields.map(Option::unwrap_or_default);
    if event == "name" {
        let (parent, name) = note.split_once('/').ok_or("its note is not PARENT/NAME")?;
        let (inode, parent) = (number(file, "file")?, number(parent, "parent")?);
        return Ok(Some(TraceEntry::Name { inode, parent, name: name.into() }));
    }
    let Some(event) = named(&EVENTS, event) else { return Ok(None) };
    let (first, sectors) = match event {
        Event::Request(Operation::Flush) => (0, 0),
        _ => (number(sector, "sector")?, number(sectors, "sectors")?),
    };
    if first.saturating_add(sectors) > geometry.total_sectors() {
        return Err(format!("it reaches past the last sector, {}", geometry.total_sectors() - 1));
    }
    if sectors * geometry.sector_bytes() as u64 > MAX_REQUEST_BYTES {
        return Err("its request is larger than 1 GiB".into());
    }
    let content = named(&CONTENTS, kind).unwrap_or_default();
    let file = if file == "-" { None } else { Some(number(file, "file")?) };
    let (seek_cylinders, tag) = (number(seek, "seek")?, Tag { content, file });
    Ok(Some(TraceEntry::TraceRecord(TraceRecord {
        seek_cylinders: seek_cylinders.min(2 * u64::from(geometry.cylinders())),
        wait: microseconds(wait, "wait_us")?,
        disk_time: microseconds(disk, "disk_us")?,
        failed: note.trim_end() == "failed",
        is_buffered: note.trim_end() == "buffered",
        ..TraceRecord::new(microseconds(time, "time_us")?, event, Sector(first), sectors, tag)
    })))
}

fn number(field: &str, column: &str) -> Result<u64, String> {
    field.parse().map_err(|_| format!("its {column} is not a whole number"))
}

fn microseconds(field: &str, column: &str) -> Result<Duration, String> {
    Ok(Duration::from_micros(number(field, column)?.min(MAX_MICROSECONDS)))
}

fn malformed(why: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, why.into())
}
