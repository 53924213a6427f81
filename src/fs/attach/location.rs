//! Where a disk is: the `DISK` of the command line.

use std::ffi::{OsStr, OsString};
use std::fmt;
use std::io;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use super::invalid;
use crate::disk::remote::Address;
use crate::text::shown;

/// What stands for a colon in an image's [source](Location::source).
const COLON: &str = "%3A";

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

    /// `None` for a disk across a network.
    pub fn path(&self) -> Option<&Path> {
        if let Self::Image(path) = self { Some(path) } else { None }
    }

    /// The canonical name of this disk, which a mount table shows as the source. An image's has no colon, since
    /// `df -l` and others take that for the sign of a remote file system.
    pub fn source(&self) -> OsString {
        match self {
            Self::Image(path) => {
                let path = path.canonicalize().unwrap_or_else(|_| path.clone());
                let parts = Vec::from_iter(path.as_os_str().as_bytes().split(|&byte| byte == b':'));
                OsString::from_vec(parts.join(COLON.as_bytes()))
            }
            Self::Remote(address) => address.to_string().into(),
        }
    }

    /// The `DISK` that a mount table's source stands for.
    pub fn from_source(source: OsString) -> OsString {
        match source.to_str() {
            Some(text) if text.starts_with('/') && !Path::new(text).exists() => {
                text.replace(COLON, ":").into()
            }
            _ => source,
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
