//! Who is asking, and what they may do. These are the kernel's own rules, for callers that it has not checked.

use crate::fs::error::{Error, Result};
use crate::fs::format::{FileKind, InodeNo};
use crate::fs::ops::FileSystem;
use crate::fs::ops::inode::acl::{ACCESS_ACL, Acl};
use crate::fs::ops::inode::flags;
use crate::fs::store::{File, Store};
use crate::fs::wait::Wait;

pub const SET_UID: u16 = 0o4000;
pub const SET_GID: u16 = 0o2000;
pub const STICKY: u16 = 0o1000;
pub const GROUP_EXECUTE: u16 = 0o010;
pub const CAPABILITIES: &[u8] = b"security.capability";

bitflags::bitflags! {
    /// What a caller wants to do with a file, as in a mode's `rwx`.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Access: u16 {
        const READ = 4;
        const WRITE = 2;
        const EXECUTE = 1;
    }
}

/// The identity behind an operation. For the kernel's callers, `is_in_group` and `is_privileged` may read
/// procfs, so they are called only when a setuid bit, a setgid bit or a trusted xattr depends on the answer.
pub trait Caller {
    fn uid(&self) -> u32;
    fn gid(&self) -> u32;
    /// Whether `gid` is the caller's group, or one of its secondary groups.
    fn is_in_group(&self, gid: u32) -> bool {
        gid == self.gid()
    }
    /// Whether the caller overrides permissions and keeps setuid bits, as root does.
    fn is_privileged(&self) -> bool {
        self.uid() == 0
    }
    /// Whether it does so at least for files of this owner and group, as root in a user namespace may.
    fn is_privileged_over(&self, _uid: u32, _gid: u32) -> bool {
        self.is_privileged()
    }
    /// Whether it may leave the file's setgid bit, if the kernel has decided that.
    fn keeps_set_gid(&self) -> Option<bool> {
        None
    }
    /// Whether the caller may write at the end of an append-only file. Through the kernel, that takes `O_APPEND`.
    fn may_append(&self) -> bool {
        true
    }
    /// Whether immutable and append-only files are open to it, which they are not even to root.
    fn ignores_flags(&self) -> bool {
        false
    }
    /// Whether the file was opened with `O_NOATIME`.
    fn leaves_access_time(&self) -> bool {
        false
    }
    /// Whether the operation may wait for the disk. See [`at_once`](crate::fs::ops::at_once).
    fn wait(&self) -> Wait {
        Wait::Allowed
    }
    /// Asks the caller to see the operation through, since it looks brief.
    fn allow_waiting(&self) {}
    /// Whether the request comes through the kernel, which has checked permissions already.
    fn is_kernel(&self) -> bool {
        false
    }
    /// The thread that waits for the reply, if the kernel names one.
    fn thread_id(&self) -> Option<u32> {
        None
    }
    /// Whether the caller has given the file's contents a new time itself, which it sets in a request of its own.
    fn has_dated_change(&self) -> bool {
        false
    }
    /// Whether the request writes back pages of a shared mapping, which costs a program no privilege.
    fn writes_mapping(&self) -> bool {
        false
    }
    /// The write is one of `O_DIRECT`.
    fn writes_directly(&self) -> bool {
        false
    }

    /// Whether the request is an FSYNC, or a write with `O_DSYNC` or `O_SYNC`, which one will follow.
    fn syncs_data(&self) -> bool {
        false
    }
    /// Whether it is an FSYNC that asks for more than fdatasync does.
    fn syncs_metadata(&self) -> bool {
        false
    }
}

/// A caller that is checked here.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct User {
    pub uid: u32,
    pub gid: u32,
    /// Secondary groups.
    pub groups: Vec<u32>,
    pub privileged: bool,
}

impl User {
    pub const ROOT: Self = Self { uid: 0, gid: 0, groups: Vec::new(), privileged: true };
}

impl Caller for User {
    fn uid(&self) -> u32 {
        self.uid
    }

    fn gid(&self) -> u32 {
        self.gid
    }

    fn is_in_group(&self, gid: u32) -> bool {
        self.gid == gid || self.groups.contains(&gid)
    }

    fn is_privileged(&self) -> bool {
        self.privileged
    }
}

impl FileSystem {
    /// Fails unless the caller may do all of `wanted` with the file.
    pub fn check_access(&self, caller: &dyn Caller, inode: InodeNo, wanted: Access) -> Result<()> {
        self.volume.transact(|store| check(store, caller, &store.file(inode)?, wanted))
    }

    /// Fails unless the caller may take a name of `inode` out of the directory `parent`.
    pub fn check_removal(&self, caller: &dyn Caller, parent: InodeNo, inode: InodeNo) -> Result<()> {
        self.volume.transact(|store| check_removal(store, caller, &store.file(parent)?, &store.file(inode)?))
    }
}

pub fn check(store: &Store, caller: &dyn Caller, file: &File, wanted: Access) -> Result<()> {
    if wanted.contains(Access::WRITE) {
        flags::check_change(caller, file)?;
    }
    if caller.is_kernel() || is_allowed(store, caller, file, wanted)? {
        Ok(())
    } else {
        Err(Error::AccessDenied)
    }
}

fn is_allowed(store: &Store, caller: &dyn Caller, file: &File, wanted: Access) -> Result<bool> {
    let mode = file.permissions();
    if caller.is_privileged() {
        return Ok(!wanted.contains(Access::EXECUTE) || file.is_directory() || mode & 0o111 != 0);
    }
    mode_allows(caller, (file.uid.get(), file.gid.get()), mode, wanted, || {
        Acl::stored(store, file, ACCESS_ACL)
    })
}

/// Judges a caller as the file's owner, by its ACL, as one of its group, or as anybody else.
pub fn mode_allows<E>(
    caller: &dyn Caller,
    (uid, gid): (u32, u32),
    mode: u16,
    wanted: Access,
    acl: impl FnOnce() -> Result<Option<Acl>, E>,
) -> Result<bool, E> {
    let grants = |bits: u16| Access::from_bits_truncate(bits).contains(wanted);
    if uid == caller.uid() {
        return Ok(grants(mode >> 6));
    }
    // As in Linux, an ACL whose mask grants nothing is not even looked at.
    if mode & 0o070 != 0
        && let Some(acl) = acl()?
    {
        return Ok(acl.allows(caller, gid, wanted));
    }
    Ok(grants(if caller.is_in_group(gid) { mode >> 3 } else { mode }))
}

/// Fails unless the caller may act as the file's owner.
pub fn check_owner(caller: &dyn Caller, file: &File) -> Result<()> {
    if caller.is_kernel() || file.uid == caller.uid() || caller.is_privileged() {
        Ok(())
    } else {
        Err(Error::NotPermitted)
    }
}

/// Fails unless the caller may take `victim`'s name out of `directory`.
pub fn check_removal(store: &Store, caller: &dyn Caller, directory: &File, victim: &File) -> Result<()> {
    check(store, caller, directory, Access::WRITE | Access::EXECUTE)?;
    flags::check_rewrite(caller, directory)?;
    flags::check_rewrite(caller, victim)?;
    if directory.permissions() & STICKY == 0 {
        return Ok(());
    }
    check_owner(caller, victim).or_else(|_| check_owner(caller, directory))
}

/// Whether the caller may leave a setgid bit on this file, or on a new one that gets its group.
pub fn may_keep_set_gid(caller: &dyn Caller, file: &File) -> bool {
    let (uid, gid) = (file.uid.get(), file.gid.get());
    caller.keeps_set_gid().unwrap_or_else(|| caller.is_in_group(gid) || caller.is_privileged_over(uid, gid))
}

/// Drops a program's setuid and setgid bits and its capabilities, because its contents are being changed.
pub fn drop_privileges_on_write(store: &mut Store, caller: &dyn Caller, file: &mut File) -> Result<()> {
    if caller.writes_mapping() {
        return Ok(());
    }
    if file.permissions() & (SET_UID | SET_GID) != 0
        && file.kind() == FileKind::File
        && !caller.is_privileged()
    {
        drop_set_id_bits(caller, file)?;
    }
    drop_capabilities(store, file)
}

/// Setgid without group execute gives no privilege, so a member of the group leaves it alone.
pub fn drop_set_id_bits(caller: &dyn Caller, file: &mut File) -> Result<()> {
    let mode = file.permissions();
    let keeps_gid = mode & (SET_GID | GROUP_EXECUTE) == SET_GID && may_keep_set_gid(caller, file);
    file.set_permissions(mode & !SET_UID & if keeps_gid { !0 } else { !SET_GID });
    // As on ext4, an append-only file's mode cannot change even in this way.
    if file.permissions() == mode { Ok(()) } else { flags::check_rewrite(caller, file) }
}

pub fn drop_capabilities(store: &mut Store, file: &mut File) -> Result<()> {
    store.set_xattr(file, CAPABILITIES, None)
}
