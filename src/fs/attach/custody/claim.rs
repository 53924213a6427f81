//! The claim: what a disk says of the process that is writing it. `docs/format.md` has its bytes.

use std::hash::{Hash, Hasher};
use std::os::unix::fs::MetadataExt;
use std::{fmt, fs};

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::disk::remote::NOTICE_BYTES;
use crate::proc;
use crate::text::Escaped;

const MAGIC: [u8; 8] = *b"PLATTUSE";

/// It has no checksum. A read that meets a heartbeat halfway must still find a claim, and only `beat` ever changes.
#[derive(Clone, Copy, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Claim {
    magic: [u8; 8],
    /// Random, and new at each heartbeat.
    pub beat: U64,
    pub holder: Name,
    place: Place,
    process: U32,
    host_name: [u8; 64],
    reserved: [u8; 124],
}
const _: () = assert!(size_of::<Claim>() as u64 == NOTICE_BYTES.end - NOTICE_BYTES.start);

/// What tells one user of a disk from all others.
#[derive(Clone, Copy, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Name {
    /// A digest of the UUID, which the disk shares with its copies.
    pub family: U64,
    /// What tells the image's file from its copies, or 0 if the user cannot know which file it has.
    pub file: U64,
    pub random: U64,
}

impl Name {
    /// Whether the two certainly have different disks.
    pub fn has_other_file_than(&self, file: u64) -> bool {
        self.file != 0 && file != 0 && self.file != file
    }
}

/// Where a process runs, in digests.
#[derive(Clone, Copy, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Place {
    machine: U64,
    boot: U64,
    /// The network namespace, within which its socket can be reached.
    network: U64,
}

impl Place {
    fn here() -> Self {
        let text = |path| fs::read(path).unwrap_or_default();
        Self {
            machine: digest((text("/etc/machine-id"), host_name())).into(),
            boot: digest(text("/proc/sys/kernel/random/boot_id")).into(),
            network: fs::metadata(proc::path("thread-self", "ns/net")).map_or(0, |it| it.ino()).into(),
        }
    }
}

fn host_name() -> [u8; 64] {
    let mut name = fs::read("/proc/sys/kernel/hostname").unwrap_or_default().trim_ascii().to_vec();
    name.resize(64, 0);
    std::array::from_fn(|index| name[index])
}

pub fn digest(value: impl Hash) -> u64 {
    let mut hasher = siphasher::sip::SipHasher13::new();
    value.hash(&mut hasher);
    hasher.finish()
}

pub fn random() -> U64 {
    uuid::Uuid::new_v4().as_u64_pair().1.into()
}

impl Claim {
    /// A claim of this process.
    pub fn new(holder: Name) -> Self {
        let (place, process, host_name) = (Place::here(), std::process::id().into(), host_name());
        Self { magic: MAGIC, beat: random(), holder, place, process, host_name, reserved: [0; _] }
    }

    /// The claim in a disk's first bytes, if there is one.
    pub fn find(start: &[u8]) -> Option<Self> {
        let (claim, _) = Self::read_from_prefix(start.get(NOTICE_BYTES.start as usize..)?).ok()?;
        (claim.magic == MAGIC).then_some(claim)
    }

    /// Whether a holder that has no socket here must have ended: it ran here, or before this machine last started.
    pub fn would_be_in_reach(&self) -> bool {
        let (theirs, ours) = (self.place, Place::here());
        if theirs.boot == ours.boot { theirs.network == ours.network } else { theirs.machine == ours.machine }
    }
}

impl fmt::Display for Claim {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let host = self.host_name.split(|&byte| byte == 0).next().unwrap_or_default();
        write!(f, "process {} on {}", self.process, Escaped(host))
    }
}
