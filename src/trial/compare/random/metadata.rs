//! Times, ACLs and chattr's flags as arguments of steps.

use std::fmt;
use std::str::FromStr;

use anyhow::{Context, Error, Result};
use nix::sys::time::TimeSpec;

use crate::fs::format::InodeFlags;

/// `now`, `omit`, or a date as in `-1s+500000000ns`.
#[derive(Clone, Copy)]
pub struct Time(pub TimeSpec);

impl Time {
    pub const NOW: Self = Self(TimeSpec::UTIME_NOW);
    pub const OMIT: Self = Self(TimeSpec::UTIME_OMIT);
}

impl FromStr for Time {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text {
            "now" => Ok(Self::NOW),
            "omit" => Ok(Self::OMIT),
            _ => {
                let parts = text.strip_suffix("ns").and_then(|text| text.split_once("s+"));
                let (seconds, nanoseconds) =
                    parts.context("expected `now`, `omit` or a date like `5s+0ns`")?;
                Ok(Self(TimeSpec::new(seconds.parse()?, nanoseconds.parse()?)))
            }
        }
    }
}

impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.tv_nsec() {
            libc::UTIME_NOW => f.write_str("now"),
            libc::UTIME_OMIT => f.write_str("omit"),
            nanoseconds => write!(f, "{}s+{nanoseconds}ns", self.0.tv_sec()),
        }
    }
}

/// An ACL as setfacl takes it, with permissions in octal: `u::6,u:60001:4,g::4,m::4,o::0`. It may be invalid.
#[derive(Clone)]
pub struct AclArgument {
    text: String,
    /// The value of the extended attribute.
    pub bytes: Vec<u8>,
}

impl AclArgument {
    const VERSION: u32 = 2;

    fn entry(text: &str) -> Option<Vec<u8>> {
        let (kind, rest) = text.split_once(':')?;
        let (id, permissions) = rest.split_once(':')?;
        let tag: u16 = match (kind, id) {
            ("u", "") => 0x01,
            ("u", _) => 0x02,
            ("g", "") => 0x04,
            ("g", _) => 0x08,
            ("m", "") => 0x10,
            ("o", "") => 0x20,
            _ => return None,
        };
        let id = if id.is_empty() { u32::MAX } else { id.parse().ok()? };
        let permissions: u16 = permissions.parse().ok()?;
        Some([&tag.to_le_bytes()[..], &permissions.to_le_bytes(), &id.to_le_bytes()].concat())
    }
}

impl FromStr for AclArgument {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let mut bytes = Self::VERSION.to_le_bytes().to_vec();
        for entry in text.split_terminator(',') {
            bytes.extend(Self::entry(entry).context("expected entries like `u:60001:6`")?);
        }
        Ok(Self { text: text.into(), bytes })
    }
}

impl fmt::Display for AclArgument {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.text.fmt(f)
    }
}

/// chattr's letters, as in `dA`, or `-` for none.
#[derive(Clone, Copy)]
pub struct FlagLetters(pub InodeFlags);

impl FromStr for FlagLetters {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let flags: Option<_> = text.chars().filter(|_| text != "-").map(InodeFlags::from_letter).collect();
        flags
            .map(Self)
            .with_context(|| format!("expected `-` or letters from {}", InodeFlags::all().letters()))
    }
}

impl fmt::Display for FlagLetters {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.is_empty() { f.write_str("-") } else { self.0.letters().fmt(f) }
    }
}
