//! Where a disk is: the `DISK` of the command line.

use std::ffi::{OsStr, OsString};
use std::fmt;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::str::FromStr;

use super::invalid;
use crate::remote::Address;
use crate::text::Escaped;

/// An image's path, `tcp://HOST:PORT` or `nbd://HOST:PORT[/EXPORT]`.
#[derive(Clone, Debug)]
pub enum Location {
    Image(PathBuf),
    Remote(Address),
}

impl Location {
    /// Reads a `DISK` argument. A path need not be UTF-8.
    pub fn parse(text: &OsStr) -> io::Result<Self> {
        match text.to_str().and_then(Address::parse) {
            Some(address) => address.map(Self::Remote),
            None if text.is_empty() => Err(invalid("the disk's name is empty")),
            None => Ok(Self::Image(text.into())),
        }
    }

    /// The one name of this disk, which a mount table shows as the source.
    pub fn source(&self) -> OsString {
        match self {
            Self::Image(path) => path.canonicalize().unwrap_or_else(|_| path.clone()).into(),
            Self::Remote(address) => address.to_string().into(),
        }
    }
}

impl FromStr for Location {
    type Err = io::Error;

    fn from_str(text: &str) -> io::Result<Self> {
        Self::parse(text.as_ref())
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Image(path) => Escaped(path.as_os_str().as_bytes()).fmt(f),
            Self::Remote(address) => address.fmt(f),
        }
    }
}
