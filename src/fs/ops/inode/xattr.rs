//! Extended attributes, and the two of them that are ACLs.

use crate::fs::error::{Error, Result};
use crate::fs::format::{FileKind, InodeNo, MAX_NAME_BYTES};
use crate::fs::ops::inode::access::{self, SET_GID, STICKY};
use crate::fs::ops::inode::acl::{ACCESS_ACL, Acl, DEFAULT_ACL};
use crate::fs::ops::inode::flags;
use crate::fs::ops::{Access, Caller, FileSystem, FsEvent};
use crate::fs::store::{File, Store};

/// Whether an xattr may, or must, exist already.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum XattrMode {
    CreateOrReplace,
    Create,
    Replace,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Namespace {
    User,
    Trusted,
    Security,
    Acl,
}

impl Namespace {
    fn of(name: &[u8]) -> Result<Self> {
        if name == ACCESS_ACL || name == DEFAULT_ACL {
            return Ok(Self::Acl);
        }
        let prefixes =
            [(&b"user."[..], Self::User), (b"trusted.", Self::Trusted), (b"security.", Self::Security)];
        match prefixes.into_iter().find(|(prefix, _)| name.starts_with(prefix)) {
            None => Err(Error::Unsupported),
            Some(_) if name.len() > MAX_NAME_BYTES => Err(Error::NameTooLong),
            Some((prefix, _)) if name == prefix || name.contains(&0) => {
                Err(Error::Invalid("not an attribute's name"))
            }
            Some((_, namespace)) => Ok(namespace),
        }
    }

    fn check(self, store: &Store, caller: &dyn Caller, file: &File, wanted: Access) -> Result<()> {
        let is_write = wanted == Access::WRITE;
        let refusal = if is_write { Error::NotPermitted } else { Error::NoAttribute };
        match self {
            _ if caller.is_kernel() => Ok(()),
            Self::Acl if is_write => access::check_owner(caller, file),
            Self::Acl | Self::Security if !is_write => Ok(()),
            Self::User if !matches!(file.kind(), FileKind::File | FileKind::Directory) => Err(refusal),
            Self::User => {
                if is_write && file.is_directory() && file.permissions() & STICKY != 0 {
                    access::check_owner(caller, file)?;
                }
                access::check(store, caller, file, wanted)
            }
            _ if caller.is_privileged() => Ok(()),
            _ => Err(refusal),
        }
    }
}

impl FileSystem {
    pub fn xattr(&self, caller: &dyn Caller, inode: InodeNo, name: &[u8]) -> Result<Vec<u8>> {
        let namespace = Namespace::of(name)?;
        self.view(caller, |store| {
            let file = store.file(inode)?;
            namespace.check(store, caller, &file, Access::READ)?;
            store.xattr(&file, name)?.ok_or(Error::NoAttribute)
        })
    }

    pub fn xattr_names(&self, caller: &dyn Caller, inode: InodeNo) -> Result<Vec<Vec<u8>>> {
        let xattrs = self.view(caller, |store| store.xattrs(&store.file(inode)?))?;
        let names = xattrs.iter().flat_map(|xattrs| xattrs.names()).map(Vec::from);
        Ok(names.filter(|name| !name.starts_with(b"trusted.") || caller.is_privileged()).collect())
    }

    /// Sets an xattr or, given no value, removes it.
    pub fn set_xattr(
        &self,
        caller: &dyn Caller,
        inode: InodeNo,
        name: &[u8],
        value: Option<&[u8]>,
        mode: XattrMode,
    ) -> Result<()> {
        let namespace = Namespace::of(name)?;
        self.operate(caller, |store| {
            let mut file = store.file(inode)?;
            flags::check_rewrite(caller, &file)?;
            namespace.check(store, caller, &file, Access::WRITE)?;
            let must_exist = mode == XattrMode::Replace || value.is_none();
            let (old, old_mode) = (store.xattr(&file, name)?, file.mode);
            let new = match old {
                _ if namespace == Namespace::Acl => adopt_acl(caller, &mut file, name, value)?,
                Some(_) if mode == XattrMode::Create => return Err(Error::Exists),
                None if must_exist => return Err(Error::NoAttribute),
                _ => value,
            };
            // ext4 does not count this as a change.
            if new == old.as_deref() && file.mode == old_mode {
                return Ok(());
            }
            store.set_xattr(&mut file, name, new)?;
            file.changed = self.now();
            store.save(&file)
        })?;
        self.finish_operation(caller, &FsEvent::XattrSet { inode, name, value })
    }
}

/// Brings the mode in step with a new ACL, and returns what is left to store.
fn adopt_acl<'a>(
    caller: &dyn Caller,
    file: &mut File,
    name: &[u8],
    value: Option<&'a [u8]>,
) -> Result<Option<&'a [u8]>> {
    let Some(value) = value else { return Ok(None) };
    let acl = Acl::parse(value).ok_or(Error::Invalid("not a valid ACL"))?;
    if file.kind() == FileKind::Symlink {
        return Err(Error::Unsupported);
    }
    if name == DEFAULT_ACL {
        return if file.is_directory() { Ok(Some(value)) } else { Err(Error::AccessDenied) };
    }
    let mut mode = file.permissions() & !0o777 | acl.mode();
    if mode & SET_GID != 0 && !access::may_keep_set_gid(caller, file) {
        mode &= !SET_GID;
    }
    file.set_permissions(mode);
    Ok(acl.is_extended().then_some(value))
}
