//! A fault as a user describes it: what goes wrong, where, and when.

use std::fmt;
use std::io;
use std::ops::Range;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::disk::{Geometry, Operation};
use crate::text::{Escaped, counted};
use crate::units::{BareNumber, choose, invalid, parse_duration};

const DEFAULT_SLOWNESS: Duration = Duration::from_millis(100);

/// What goes wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum FaultKind {
    ReadError,
    /// The write fails and stores nothing.
    WriteError,
    FlushError,
    /// A read succeeds with one byte of each sector wrong. The disk is unharmed.
    CorruptRead,
    /// A write succeeds and stores one byte of each sector wrong.
    CorruptWrite,
    /// A flush succeeds, but leaves writes where a power cut loses them.
    LyingFlush,
    /// A request takes this much longer.
    Slow(Duration),
    /// A request waits until the faults are cleared.
    Stall,
}

const NAMES: [(&str, FaultKind); 9] = [
    ("read-error", FaultKind::ReadError),
    ("write-error", FaultKind::WriteError),
    ("flush-error", FaultKind::FlushError),
    ("corrupt-read", FaultKind::CorruptRead),
    ("corrupt", FaultKind::CorruptRead),
    ("corrupt-write", FaultKind::CorruptWrite),
    ("lying-flush", FaultKind::LyingFlush),
    ("slow", FaultKind::Slow(DEFAULT_SLOWNESS)),
    ("stall", FaultKind::Stall),
];

impl FaultKind {
    pub(super) fn affects(self, operation: Operation) -> bool {
        match self {
            Self::ReadError | Self::CorruptRead => operation == Operation::Read,
            Self::WriteError | Self::CorruptWrite => operation == Operation::Write,
            Self::FlushError | Self::LyingFlush => operation == Operation::Flush,
            Self::Slow(_) | Self::Stall => true,
        }
    }
}

impl FromStr for FaultKind {
    type Err = io::Error;

    fn from_str(text: &str) -> io::Result<Self> {
        if let Some(delay) = text.strip_prefix("slow=") {
            return parse_duration(delay, BareNumber::Microseconds).map(Self::Slow);
        }
        choose(text, &NAMES, "not a fault")
    }
}

impl fmt::Display for FaultKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Slow(delay) => write!(f, "slow={}", humantime::format_duration(*delay)),
            _ => f.write_str(NAMES.iter().find(|(_, kind)| kind == self).map_or("", |(name, _)| name)),
        }
    }
}

/// Where it goes wrong. A fault on sectors or a file strikes a flush only if they were written since the
/// last successful flush.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Place {
    #[default]
    Disk,
    Sectors(Range<u64>),
    /// A file's contents: requests that are tagged with `inode`, and any other read of `sectors`, such as
    /// a neighbour's read-ahead. The name is only for showing.
    File {
        inode: u64,
        name: String,
        sectors: Vec<Range<u64>>,
    },
    /// The contents of the files that [`Faults::aim`](super::Faults::aim) names for this pattern.
    Pattern(String),
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Disk => write!(f, "the whole disk"),
            Self::Sectors(range) if range.end.saturating_sub(range.start) <= 1 => {
                write!(f, "sector {}", range.start)
            }
            Self::Sectors(range) => write!(f, "sectors {}-{}", range.start, range.end - 1),
            Self::File { inode, name, .. } => write!(f, "file {} (inode {inode})", Escaped(name.as_bytes())),
            Self::Pattern(pattern) => write!(f, "files that match {}", Escaped(pattern.as_bytes())),
        }
    }
}

/// Which of the requests in its place a fault strikes. By default, every one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct When {
    /// This many are spared first.
    pub after: u64,
    /// It strikes no more than once.
    pub once: bool,
    /// It strikes with this chance, from 0 to 1, drawn from `seed`.
    pub probability: Option<f64>,
    pub seed: u64,
}

impl fmt::Display for When {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.once, self.probability) {
            (true, None) => write!(f, "once")?,
            (false, None) => write!(f, "always")?,
            (true, Some(chance)) => write!(f, "once, with probability {chance} (seed {})", self.seed)?,
            (false, Some(chance)) => write!(f, "with probability {chance} (seed {})", self.seed)?,
        }
        match self.after {
            0 => Ok(()),
            count => write!(f, " after {}", counted(count as usize, "request")),
        }
    }
}

/// What goes wrong, where, and when.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Fault {
    pub kind: FaultKind,
    pub place: Place,
    pub when: When,
    /// It corrupts file data as a bad drive would, so that the checksums catch it. By default it *forges* the data:
    /// it strikes above them, and only the program's own can tell.
    pub below_checksums: bool,
}

impl Fault {
    pub(super) fn forges(&self) -> bool {
        matches!(self.kind, FaultKind::CorruptRead | FaultKind::CorruptWrite) && !self.below_checksums
    }

    pub(super) fn validate(&self, geometry: Geometry) -> io::Result<()> {
        if let Some(chance) = self.when.probability.filter(|chance| !(0.0..=1.0).contains(chance)) {
            return Err(invalid(format!("a probability lies between 0 and 1, and {chance} does not")));
        }
        if self.below_checksums && !matches!(self.kind, FaultKind::CorruptRead | FaultKind::CorruptWrite) {
            return Err(invalid(
                "only corrupt-read and corrupt-write can strike either above or below the checksums",
            ));
        }
        let last = geometry.total_sectors() - 1;
        let why = match &self.place {
            Place::Sectors(range) if range.is_empty() => "the range of sectors ends before it begins".into(),
            Place::Sectors(range) if range.end - 1 > last => {
                format!("{}: the disk ends at sector {last}", self.place)
            }
            _ => return Ok(()),
        };
        Err(invalid(why))
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let layer = if self.below_checksums { " below the checksums" } else { "" };
        write!(f, "{}{layer} on {}, {}", self.kind, self.place, self.when)
    }
}

/// A fault that is armed, and how often it has struck.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FaultStatus {
    pub fault: Fault,
    pub fired: u64,
}

impl fmt::Display for FaultStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: fired {}", self.fault, counted(self.fired as usize, "time"))
    }
}
