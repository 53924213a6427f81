//! The rules of [`access`](super::access), applied to a file of the host's.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::acl::{ACCESS_ACL, Acl};
use crate::fs::ops::{Access, Caller, User};

impl User {
    /// Privilege does not count, and the directories above the file are not looked at.
    pub fn may_use_on_host(&self, path: &Path, wanted: Access) -> io::Result<bool> {
        let file = path.metadata()?;
        let grants = |shift: u32| Access::from_bits_truncate((file.mode() >> shift) as u16).contains(wanted);
        let acl = match xattr::get_deref(path, OsStr::from_bytes(ACCESS_ACL)) {
            Err(error) if error.kind() == io::ErrorKind::Unsupported => None,
            value => value?.and_then(|value| Acl::parse(&value)),
        };
        Ok(match acl {
            _ if self.uid == file.uid() => grants(6),
            Some(acl) if file.mode() & 0o070 != 0 => acl.allows(self, file.gid(), wanted),
            _ => grants(if self.is_in_group(file.gid()) { 3 } else { 0 }),
        })
    }
}
