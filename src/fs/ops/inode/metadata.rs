//! stat, chmod, chown, chattr, utimens and statfs.

use std::ops::Range;
use std::time::SystemTime;

use crate::fs::error::{Error, Result};
use crate::fs::format::{FileBlock, FileKind, InodeFlags, InodeNo, MAX_LINKS, Timestamp};
use crate::fs::ops::inode::access::{self, SET_GID};
use crate::fs::ops::inode::acl::{ACCESS_ACL, Acl};
use crate::fs::ops::inode::flags;
use crate::fs::ops::{Access, AccessTimes, Caller, FileSystem, FsEvent, InodeRef, User};
use crate::fs::store::{File, Store};
use crate::fs::wait::Wait;

const SECONDS_PER_DAY: i64 = 24 * 3600;
/// The first and the last second that ext4 can hold, in 1901 and 2446.
const DATE_LIMITS: [i64; 2] = [-(1 << 31), (1 << 34) - (1 << 31) - 1];

/// What stat reports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Metadata {
    pub inode: InodeNo,
    pub generation: u32,
    pub kind: FileKind,
    /// The twelve permission bits.
    pub permissions: u16,
    pub links: u32,
    pub uid: u32,
    pub gid: u32,
    pub device: u32,
    pub flags: InodeFlags,
    pub size: u64,
    /// The space that the file takes.
    pub allocated_bytes: u64,
    pub accessed: SystemTime,
    pub modified: SystemTime,
    pub changed: SystemTime,
    pub born: SystemTime,
}

/// A file that was just found or made.
#[derive(Clone, Debug)]
pub struct Entry {
    pub reference: InodeRef,
    pub metadata: Metadata,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SetTime {
    Now,
    To(SystemTime),
}

/// What to change about a file, all at once.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SetMetadata {
    pub permissions: Option<u16>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub accessed: Option<SetTime>,
    pub modified: Option<SetTime>,
    /// The time of this change, from a kernel that keeps the file's times itself.
    pub changed: Option<SystemTime>,
    /// Clears setuid and setgid as a change of owner does, even if none is given: `chown(-1, -1)`.
    pub drop_set_id: bool,
    /// The file is a copy that is still being made, so a new owner or size takes no privilege from it.
    pub keeps_privileges: bool,
    pub flags: Option<InodeFlags>,
}

/// What statfs reports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Usage {
    pub block_bytes: u32,
    pub blocks: u64,
    pub free_blocks: u64,
    /// Inodes are allocated on demand, so this is how many an empty disk could take. It never changes.
    pub inodes: u64,
    /// As on ext4, these stay free when the blocks run out.
    pub free_inodes: u64,
}

impl FileSystem {
    /// A file's size, with what was written and is still in memory. Call it inside a transaction.
    pub(in crate::fs::ops) fn size_of(&self, file: &File) -> u64 {
        match file.kind() {
            FileKind::File => file.size.get().max(self.active.end_offset(file.number)),
            FileKind::Directory if file.links == 0 => 0,
            FileKind::Directory => file.content_blocks.get().max(1) * self.block_size() as u64,
            _ => file.size.get(),
        }
    }

    pub(in crate::fs::ops) fn describe(&self, store: &Store, file: &File) -> Metadata {
        Metadata {
            inode: file.number,
            generation: file.generation.get(),
            kind: file.kind(),
            permissions: file.permissions(),
            // Like ext4, a directory with too many subdirectories to count says 1.
            links: if file.links > MAX_LINKS { 1 } else { file.links.get() },
            uid: file.uid.get(),
            gid: file.gid.get(),
            device: if file.kind().is_device() { file.device.get() } else { 0 },
            flags: file.flags(),
            size: self.size_of(file),
            allocated_bytes: (store.blocks_used_by(file) + self.waiting_blocks(file.number))
                * self.block_size() as u64,
            accessed: file.accessed.into(),
            modified: file.modified.into(),
            changed: file.changed.into(),
            born: file.born.into(),
        }
    }

    /// References a file. This must be the last step of its transaction, which could otherwise still fail.
    pub(in crate::fs::ops) fn entry(&self, store: &Store, file: &File) -> Entry {
        Entry { reference: self.reference(file.number), metadata: self.describe(store, file) }
    }

    pub fn metadata(&self, inode: InodeNo) -> Result<Metadata> {
        self.stat(&User::ROOT, inode)
    }

    /// As [`FileSystem::metadata`], for a caller that may refuse to wait.
    pub fn stat(&self, caller: &dyn Caller, inode: InodeNo) -> Result<Metadata> {
        self.view(caller, |store| Ok(self.describe(store, &store.file(inode)?)))
    }

    pub fn set_metadata(&self, caller: &dyn Caller, inode: InodeNo, set: &SetMetadata) -> Result<Metadata> {
        if let Some(flags) = set.flags {
            caller.wait().check()?;
            self.prepare_for_flags(inode, flags)?;
        }
        let update = |store: &mut Store, file: &mut File| {
            check_against_flags(caller, file, set)?;
            check_set(store, caller, file, set)?;
            self.apply_set(store, caller, file, set)
        };
        let metadata = match set.size {
            Some(size) => self.truncate(caller, inode, size, &update)?,
            None => self.operate(caller, |store| {
                let mut file = store.file(inode)?;
                update(store, &mut file)?;
                store.save(&file)?;
                Ok(self.describe(store, &file))
            })?,
        };
        self.finish_operation(caller, &FsEvent::MetadataSet { inode, set })?;
        Ok(metadata)
    }

    fn apply_set(
        &self,
        store: &mut Store,
        caller: &dyn Caller,
        file: &mut File,
        set: &SetMetadata,
    ) -> Result<()> {
        let now = set.changed.map_or_else(|| self.now(), Into::into);
        if set.size.is_some() {
            if !set.keeps_privileges {
                access::drop_privileges_on_write(store, caller, file)?;
            }
            if !caller.has_dated_change() {
                file.modified = now;
            }
        }
        let is_chown = set.uid.is_some() || set.gid.is_some() || set.drop_set_id;
        if is_chown && !set.keeps_privileges && !file.is_directory() {
            access::drop_set_id_bits(caller, file)?;
            access::drop_capabilities(store, file)?;
        }
        file.uid = set.uid.map_or(file.uid, Into::into);
        file.gid = set.gid.map_or(file.gid, Into::into);
        if let Some(permissions) = set.permissions {
            change_mode(store, caller, file, permissions)?;
        }
        if let Some(new) = set.flags {
            flags::set(store, caller, file, new)?;
        }
        let resolve = |time| match time {
            SetTime::To(time) if caller.has_dated_change() => time.into(),
            SetTime::To(time) => within_ext4_dates(time.into()),
            SetTime::Now => now,
        };
        file.accessed = set.accessed.map_or(file.accessed, resolve);
        file.modified = set.modified.map_or(file.modified, resolve);
        file.changed = now;
        Ok(())
    }

    /// Sets the access time, if the mount's options ask for that. It is skipped if it would block or fail.
    pub(in crate::fs::ops) fn touch_accessed(&self, caller: &dyn Caller, file: &File) {
        let (now, options) = (self.now(), self.current_options());
        let is_exempt = file.flags().contains(InodeFlags::NO_ATIME)
            || (file.is_directory() && !options.directory_access_times);
        let is_due = match options.access_times {
            _ if options.read_only || is_exempt => false,
            AccessTimes::Never => false,
            AccessTimes::Always => true,
            AccessTimes::Relative => {
                file.accessed <= file.modified.max(file.changed)
                    || now.seconds.get().saturating_sub(file.accessed.seconds.get()) >= SECONDS_PER_DAY
            }
        };
        let touch = |store: &mut Store| {
            let mut file = store.file(file.number)?;
            file.accessed = now;
            store.save(&file)
        };
        if is_due && !caller.leaves_access_time() {
            self.attempt_update(Wait::Refused, touch).ok();
        }
    }

    /// Counts the space of files that were deleted before as free.
    pub fn usage(&self) -> Result<Usage> {
        self.reclaim_all();
        self.volume.transact(|store| {
            let used_inodes = store.ledger()?.inodes.get();
            let slots = store.capacity_blocks() * self.block_size().inode_slots().len() as u64;
            // A larger count would make statfs fail in 32-bit programs.
            let inodes = slots.min(u32::MAX.into()).max(used_inodes);
            Ok(Usage {
                block_bytes: self.block_size() as u32,
                blocks: store.capacity_blocks(),
                free_blocks: store.free_blocks()?,
                inodes,
                free_inodes: inodes - used_inodes,
            })
        })
    }

    /// Whether statfs would find no block free, leaving aside the files that were just deleted.
    pub fn is_full(&self, caller: &dyn Caller) -> Result<bool> {
        self.view(caller, |store| Ok(store.free_blocks()? == 0))
    }

    /// The sectors that a regular file's data has now. Pages still in memory have none yet.
    pub fn sectors_of(&self, caller: &dyn Caller, inode: InodeNo) -> Result<Vec<Range<u64>>> {
        let (mut sectors, mut from, layout) = (Vec::new(), FileBlock(0), self.layout());
        let next_extent = |store: &mut Store, from| {
            let file = store.file(inode)?;
            if file.kind() == FileKind::File { store.next_extent(&file, from) } else { Ok(None) }
        };
        while let Some(extent) = self.view(caller, |store| next_extent(store, from))? {
            sectors.push(layout.sector_of(extent.address).0..layout.sector_of(extent.addresses().end).0);
            from = extent.end();
        }
        Ok(sectors)
    }
}

/// As on ext4, a date at or past a limit becomes that limit, with no fraction.
fn within_ext4_dates(time: Timestamp) -> Timestamp {
    let seconds = time.seconds.get().clamp(DATE_LIMITS[0], DATE_LIMITS[1]);
    if DATE_LIMITS.contains(&seconds) {
        Timestamp { seconds: seconds.into(), nanoseconds: 0.into() }
    } else {
        time
    }
}

/// An append-only file can be touched, and nothing more. A change of the flags themselves has its own rules.
fn check_against_flags(caller: &dyn Caller, file: &File, set: &SetMetadata) -> Result<()> {
    let times = [set.accessed, set.modified];
    let sets_dates = times != [None; 2] && times != [Some(SetTime::Now); 2];
    if sets_dates || set.permissions.is_some() || set.uid.is_some() || set.gid.is_some() || set.size.is_some()
    {
        flags::check_rewrite(caller, file)
    } else if set.flags.is_none() || times != [None; 2] {
        flags::check_change(caller, file)
    } else {
        Ok(())
    }
}

fn check_set(store: &Store, caller: &dyn Caller, file: &File, set: &SetMetadata) -> Result<()> {
    if caller.is_kernel() || caller.is_privileged() {
        return Ok(());
    }
    let gives_away = set.uid.is_some_and(|uid| file.uid != uid)
        || set.gid.is_some_and(|gid| file.gid != gid && !caller.is_in_group(gid));
    if gives_away {
        return Err(Error::NotPermitted);
    }
    let times = [set.accessed, set.modified];
    let is_touch = times == [Some(SetTime::Now); 2];
    let sets_mode_or_owner = set.permissions.is_some() || set.uid.is_some() || set.gid.is_some();
    if sets_mode_or_owner || (times != [None; 2] && !is_touch) {
        access::check_owner(caller, file)?;
    }
    if set.size.is_some() || (is_touch && file.uid != caller.uid()) {
        access::check(store, caller, file, Access::WRITE)?;
    }
    Ok(())
}

/// Sets the mode, and keeps the ACL in step with it.
fn change_mode(store: &mut Store, caller: &dyn Caller, file: &mut File, mut permissions: u16) -> Result<()> {
    if file.kind() == FileKind::Symlink {
        return Err(Error::Unsupported);
    }
    if permissions & SET_GID != 0 && !caller.is_kernel() && !access::may_keep_set_gid(caller, file) {
        permissions &= !SET_GID;
    }
    file.set_permissions(permissions);
    let Some(mut acl) = Acl::stored(store, file, ACCESS_ACL)? else { return Ok(()) };
    acl.set_mode(permissions);
    store.set_xattr(file, ACCESS_ACL, Some(&acl.to_value()))
}
