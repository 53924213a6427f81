//! Where a disk is: the `DISK` of the command line.

use std::ffi::{OsStr, OsString};
use std::fmt;
use std::io;
use std::path::PathBuf;

use super::invalid;
use crate::disk::remote::Address;
use crate::text::shown;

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

    /// The canonical name of this disk, which a mount table shows as the source.
    pub fn source(&self) -> OsString {
        match self {
            Self::Image(path) => path.canonicalize().unwrap_or_else(|_| path.clone()).into(),
            Self::Remote(address) => address.to_string().into(),
        }
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Image(path) => shown(path).fmt(f),
            Self::Remote(address) => address.fmt(f),
        }
    }
}
