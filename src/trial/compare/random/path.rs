//! Paths that cannot lead out of the work directory under test, even for root and through any link that steps can make.
//!
//! A path is relative, and has `..` only straight after a name. A link's target also ends in a name. So
//! looking up a name always ends strictly below where it began, and the `..` after it comes back no higher.

use std::fmt;
use std::str::FromStr;

use anyhow::{Result, ensure};

use super::argument::Bytes;

#[derive(Clone, PartialEq)]
pub struct Inside(Bytes);

/// What a symbolic link may point at.
#[derive(Clone)]
pub struct LinkTarget(Inside);

fn is_name(component: &[u8]) -> bool {
    !matches!(component, b"" | b"." | b"..")
}

impl Inside {
    pub fn new(bytes: Vec<u8>) -> Result<Self> {
        ensure!(!bytes.starts_with(b"/"), "a path must be relative");
        let mut after_name = false;
        for component in bytes.split(|&byte| byte == b'/') {
            ensure!(component != b".." || after_name, "`..` may only follow a name");
            after_name = is_name(component);
        }
        Ok(Self(Bytes(bytes)))
    }

    pub fn root() -> Self {
        Self(Bytes(b".".into()))
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0.0
    }

    /// Whether it is made of names alone.
    pub fn is_plain(&self) -> bool {
        self.bytes().split(|&byte| byte == b'/').all(is_name)
    }

    /// Where this path leads once the directory `from`, which it lies below, has become `to`.
    pub fn moved(&self, from: &Self, to: &Self) -> Option<Self> {
        let rest = self.bytes().strip_prefix(from.bytes()).filter(|rest| rest.starts_with(b"/"))?;
        Self::new([to.bytes(), rest].concat()).ok()
    }

    /// The path without its last component.
    pub fn parent(&self) -> Self {
        let slash = self.bytes().iter().rposition(|&byte| byte == b'/');
        slash.map_or_else(Self::root, |at| Self(Bytes(self.bytes()[..at].into())))
    }
}

impl LinkTarget {
    pub fn new(path: Inside) -> Result<Self> {
        let last = path.bytes().rsplit(|&byte| byte == b'/').find(|component| !component.is_empty());
        ensure!(last.is_none_or(is_name), "a link's target must end in a name");
        Ok(Self(path))
    }

    pub fn bytes(&self) -> &[u8] {
        self.0.bytes()
    }
}

impl FromStr for Inside {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::new(text.parse::<Bytes>()?.0)
    }
}

impl FromStr for LinkTarget {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::new(text.parse()?)
    }
}

impl fmt::Display for Inside {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Display for LinkTarget {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_out_is_refused() {
        for path in ["/a", "%2fa", "..", "./..", "a/../..", "a//..", "a/./..", "a/%2e%2e/.{2}"] {
            assert!(path.parse::<Inside>().is_err(), "{path}");
        }
        for target in [".", "./", "a/..", "a/../", "a/../.", "../a"] {
            assert!(target.parse::<LinkTarget>().is_err(), "{target}");
        }
        assert!("a/../b/".parse::<LinkTarget>().is_ok());
    }
}
