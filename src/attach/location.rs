//! Where a disk is: the `DISK` of the command line.

use std::ffi::{OsStr, OsString};
use std::fmt;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::str::FromStr;

use super::invalid;
use crate::text::Escaped;

/// An image's path, `tcp://HOST:PORT` or `nbd://HOST:PORT[/EXPORT]`.
#[derive(Clone, Debug)]
pub enum Location {
    Image(PathBuf),
    Remote(String),
}

impl Location {
    /// Reads a `DISK` argument. A path need not be UTF-8.
    pub fn parse(text: &OsStr) -> io::Result<Self> {
        let is_scheme =
            |scheme: &str| !scheme.is_empty() && scheme.bytes().all(|byte| byte.is_ascii_alphanumeric());
        match text.to_str().and_then(|text| text.split_once("://")) {
            Some(("tcp" | "nbd", _)) => Ok(Self::Remote(text.to_string_lossy().into_owned())),
            Some((scheme, _)) if is_scheme(scheme) => Err(invalid(format!(
                "{scheme}:// is no kind of disk; give a path, tcp://HOST:PORT or nbd://HOST:PORT"
            ))),
            _ if text.is_empty() => Err(invalid("the disk's name is empty")),
            _ => Ok(Self::Image(text.into())),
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
