//! The rules of [`access`](super::access), applied to a file of the host's.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::access::mode_allows;
use super::acl::{ACCESS_ACL, Acl};
use crate::fs::ops::{Access, User};

impl User {
    /// Privilege does not count, and the directories above the file are not looked at.
    pub fn may_use_on_host(&self, path: &Path, wanted: Access) -> io::Result<bool> {
        let file = path.metadata()?;
        let acl = || match xattr::get_deref(path, OsStr::from_bytes(ACCESS_ACL)) {
            Err(error) if error.kind() == io::ErrorKind::Unsupported => Ok(None),
            value => Ok(value?.and_then(|value| Acl::parse(&value))),
        };
        mode_allows(self, (file.uid(), file.gid()), file.mode() as u16, wanted, acl)
    }
}
