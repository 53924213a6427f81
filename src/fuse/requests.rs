//! Each of the kernel's requests, as its line in the log and its call of the file system.
//!
//! A method decodes its arguments and hands a closure to [`Dispatcher::answer`].
//!
//! A request that is not here gets ENOSYS, and the kernel then does without it: `create` becomes mknod,
//! and `access` and `poll` are never sent again.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use fuser::{
    CopyFileRangeFlags, Errno, FallocateFlags, FileHandle, FileType, INodeNo, InitFlags, IoctlFlags,
    KernelConfig, LockOwner, Mode, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCopyFileRange, ReplyCreate,
    ReplyData, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyIoctl, ReplyLseek, ReplyOpen, ReplyStatfs,
    ReplyStatx, ReplyWrite, ReplyXattr, Request, SecurityContext, SetAttr, StatxMask, TimeOrNow, Whence,
    WriteFlags, XattrFlags,
};

use super::bridge::{Bridge, Numbering};
use super::caller::Requester;
use super::dispatch::Dispatcher;
use super::flags::{fallocate, new_file, rename_mode, seek, xattr_mode};
use super::replies::{LinkReply, SetattrReply, UncachedEntry, XattrReply};
use super::workarounds::procfs::CAP_SYS_ADMIN;
use super::workarounds::refused::{Origin, WriteReply};
use super::workarounds::syncs::Syncs;
use crate::fs::format::MAX_NAME_BYTES;
use crate::fs::{FsCall, NewFile, SetMetadata, SetTime};
use crate::text::Escaped;

/// Without these the mount would behave differently. Linux has had them all since 5.11.
const NEEDED: InitFlags = InitFlags::FUSE_POSIX_ACL
    .union(InitFlags::FUSE_DONT_MASK)
    .union(InitFlags::FUSE_HANDLE_KILLPRIV_V2)
    .union(InitFlags::FUSE_NO_OPEN_SUPPORT)
    .union(InitFlags::FUSE_NO_OPENDIR_SUPPORT)
    .union(InitFlags::FUSE_DO_READDIRPLUS)
    .union(InitFlags::FUSE_EXPORT_SUPPORT)
    .union(InitFlags::FUSE_HAS_IOCTL_DIR)
    .union(InitFlags::FUSE_CACHE_SYMLINKS)
    .union(InitFlags::FUSE_PARALLEL_DIROPS);
/// How many requests for read-ahead and for mapped pages the kernel may have under way.
const MAX_BACKGROUND_REQUESTS: u16 = 64;
/// What an entry with a name of up to eight bytes takes in a listing.
const MIN_LISTED_BYTES: usize = 160;
/// A reply to READDIRPLUS is one transaction, and the program's buffer may have room for thousands.
const MAX_LISTED_ENTRIES: usize = 256;

pub struct Requests {
    pub dispatcher: Dispatcher,
    pub numbering: Numbering,
    pub syncs: Arc<Syncs>,
    /// Whether the kernel checks who calls chattr, and who may keep a setgid bit under a new ACL. INIT tells.
    pub may_set_flags: bool,
    /// `-o writeback`.
    pub caches_writes: bool,
    /// `-o idmap`.
    pub allows_idmap: bool,
}

impl Requests {
    /// The caller of a request that may change a regular file's contents.
    fn changer(&self, request: &Request) -> Requester {
        let mut caller = Requester::from(request);
        caller.has_dated_change = self.caches_writes;
        caller
    }
}

fn set_time(time: TimeOrNow) -> SetTime {
    if let TimeOrNow::SpecificTime(time) = time { SetTime::To(time) } else { SetTime::Now }
}

/// The fields that are set, for the log.
fn describe(set: &SetMetadata, f: &mut std::fmt::Formatter) -> std::fmt::Result {
    set.permissions.map_or(Ok(()), |mode| write!(f, " mode={mode:04o}"))?;
    for (name, value) in
        [("owner", set.uid.map(u64::from)), ("group", set.gid.map(u64::from)), ("size", set.size)]
    {
        value.map_or(Ok(()), |value| write!(f, " {name}={value}"))?;
    }
    for (name, time) in [("atime", set.accessed), ("mtime", set.modified)] {
        match time {
            Some(SetTime::To(time)) => {
                write!(f, " {name}={}", crate::fs::format::Timestamp::from(time).seconds)?
            }
            Some(SetTime::Now) => write!(f, " {name}=now")?,
            None => {}
        }
    }
    Ok(())
}

// One argument to a line would make this table three times as long.
#[rustfmt::skip]
impl fuser::Filesystem for Requests {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        // Nothing announces that check, but this capability came with it, in Linux 5.13.
        self.may_set_flags = config.capabilities().contains(InitFlags::FUSE_SETXATTR_EXT);
        // With it, a short direct write becomes EIO, and the parts of a large one come in any order.
        config.remove_capabilities(InitFlags::FUSE_ASYNC_DIO);
        config.set_max_background(MAX_BACKGROUND_REQUESTS).ok();
        self.syncs.ask_for(config);
        if self.allows_idmap && config.add_capabilities(InitFlags::FUSE_ALLOW_IDMAP).is_err() {
            log::warn!("option idmap has no effect: FUSE has idmapped mounts only from Linux 6.12");
        }
        if self.caches_writes {
            // Before Linux 6.6, a file whose writes pass the cache by cannot be mapped shared.
            config.add_capabilities(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP).ok();
        }
        let writeback = if self.caches_writes { InitFlags::FUSE_WRITEBACK_CACHE } else { InitFlags::empty() };
        config.add_capabilities(NEEDED | writeback).map_err(|missing| {
            io::Error::other(format!("this kernel's FUSE lacks {missing:?}; Linux 5.11 or later is needed"))
        })
    }

    // A plain mount declines this request, and the next two never come: see `workarounds/protected.rs`.
    fn open(&self, request: &Request, node: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let inode = self.numbering.inode(node);
        let what = format_args!("open inode={inode} flags={:#o}", flags.0);
        self.dispatcher.answer(request, reply, what, [], move |bridge, caller, []| Ok(bridge.open(caller, inode, flags.0)?));
    }

    fn flush(&self, request: &Request, node: INodeNo, handle: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        if !self.caches_writes && !self.dispatcher.bridge().is_some_and(|bridge| bridge.files.is_intercepted()) {
            return reply.error(Errno::ENOSYS);
        }
        let inode = self.numbering.inode(node);
        let what = format_args!("close inode={inode}");
        self.dispatcher.answer(request, reply, what, [], move |bridge, caller, []| {
            bridge.files.begin_call(caller, &FsCall::Close { inode })?;
            Ok(bridge.close(caller, inode, handle)?)
        });
    }

    fn release(&self, _: &Request, node: INodeNo, handle: FileHandle, _: OpenFlags, _: Option<LockOwner>, _: bool,
        reply: ReplyEmpty) {
        self.dispatcher.now(|bridge| bridge.writers.release(self.numbering.inode(node), handle));
        reply.ok();
        self.dispatcher.finish_unawaited();
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        reply.error(Errno::ENOSYS);
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let (parent, name) = (self.numbering.inode(parent), name.as_bytes());
        let what = format_args!("lookup parent={parent} name=\"{}\"", Escaped(name));
        if name.len() > MAX_NAME_BYTES {
            return self.dispatcher.answer(request, UncachedEntry(reply), what, [name], move |bridge, caller, [name]| {
                Ok(bridge.lookup_lent(caller, parent, name)?)
            });
        }
        self.dispatcher.answer(request, reply, what, [name], move |bridge, caller, [name]| {
            Ok(bridge.lookup(caller, parent, name)?)
        });
    }

    fn forget(&self, _: &Request, node: INodeNo, count: u64) {
        let inode = self.numbering.inode(node);
        log::info!("forget inode={inode} count={count} = ok");
        self.dispatcher.now(|bridge| bridge.forget(inode, count));
    }

    fn getattr(&self, request: &Request, node: INodeNo, open: Option<FileHandle>, reply: ReplyAttr) {
        let inode = self.numbering.inode(node);
        let what = format_args!("getattr inode={inode}");
        self.dispatcher.answer(request, reply, what, [], move |bridge, caller, []| Ok(bridge.getattr(caller, inode, open)?));
    }

    fn statx(&self, request: &Request, node: INodeNo, _: Option<FileHandle>, _: StatxMask, reply: ReplyStatx) {
        let inode = self.numbering.inode(node);
        let what = format_args!("statx inode={inode}");
        self.dispatcher.answer(request, reply, what, [], move |bridge, caller, []| Ok(bridge.stat(caller, inode, false)?));
    }

    fn setattr(&self, request: &Request, node: INodeNo, changes: SetAttr, open: Option<FileHandle>,
        kills_set_id: bool, reply: ReplyAttr) {
        let SetAttr { mode, uid, gid, size, atime, mtime, ctime: changed, .. } = changes;
        let inode = self.numbering.inode(node);
        let (permissions, accessed, modified) = (mode.map(|it| it.bits()), atime.map(set_time), mtime.map(set_time));
        let set = SetMetadata { permissions, uid, gid, size, accessed, modified, changed, ..SetMetadata::default() };
        // FATTR_KILL_SUIDGID reflects the caller's privilege only in a truncate. A chown always has it.
        let mut caller = self.changer(request);
        caller.keeps_set_id = size.map(|_| !kills_set_id);
        caller.answers_for_program = true;
        // Under `-o writeback` the kernel sends the times of writes, with a handle. A program's utimensat has none.
        let sets_only_mtime = set == SetMetadata { modified, changed, ..SetMetadata::default() };
        caller.ignores_flags = self.caches_writes && sets_only_mtime && modified.is_some()
            && (open.is_some() || self.dispatcher.bridge().is_some_and(|it| it.own_calls.file_of(&caller).is_some()));
        let fields = std::fmt::from_fn(move |f| describe(&set, f));
        let what = format_args!("setattr inode={inode}{fields}");
        self.dispatcher.answer(caller, SetattrReply(reply), what, [], move |bridge, caller, []| {
            if size.is_some() { bridge.files.begin_call(caller, &FsCall::Truncate { inode })?; }
            Ok(bridge.set_metadata(caller, inode, &set)?)
        });
    }

    fn readlink(&self, request: &Request, node: INodeNo, reply: ReplyData) {
        let inode = self.numbering.inode(node);
        let what = format_args!("readlink inode={inode}");
        self.dispatcher.answer(request, LinkReply(reply), what, [], move |bridge, caller, []| {
            Ok(bridge.files.read_link(caller, inode)?)
        });
    }

    fn mknod(&self, request: &Request, parent: INodeNo, name: &OsStr, kind: FileType, mode: Mode, umask: Mode,
        device: u32, owner: Owner, _: &[SecurityContext], reply: ReplyEntry) {
        let (parent, name) = (self.numbering.inode(parent), name.as_bytes());
        let verb = match kind { FileType::RegularFile => "create", FileType::Directory => "mkdir", _ => "mknod" };
        let new = new_file(kind, mode, umask, device);
        let (mode, umask) = ((new.kind as u32) << 12 | u32::from(mode.bits()), umask.bits());
        let what = format_args!("{verb} parent={parent} name=\"{}\" mode={mode:o} umask={umask:03o}", Escaped(name));
        let caller = Requester::creating(request, Some(owner));
        self.dispatcher.answer(caller, reply, what, [name], move |bridge, caller, [name]| {
            bridge.create(caller, parent, name, &new)
        });
    }

    fn mkdir(&self, request: &Request, parent: INodeNo, name: &OsStr, mode: Mode, umask: Mode, owner: Owner,
        labels: &[SecurityContext], reply: ReplyEntry) {
        self.mknod(request, parent, name, FileType::Directory, mode, umask, 0, owner, labels, reply);
    }

    fn symlink(&self, request: &Request, parent: INodeNo, name: &OsStr, target: &Path, owner: Owner,
        _: &[SecurityContext], reply: ReplyEntry) {
        let (parent, name, target) = (self.numbering.inode(parent), name.as_bytes(), target.as_os_str().as_bytes());
        let what = format_args!("symlink parent={parent} name=\"{}\" target=\"{}\"", Escaped(name), Escaped(target));
        let caller = Requester::creating(request, Some(owner));
        self.dispatcher.answer(caller, reply, what, [name, target], move |bridge, caller, [name, target]| {
            bridge.create(caller, parent, name, &NewFile::symlink(target))
        });
    }

    fn tmpfile(&self, request: &Request, parent: INodeNo, mode: Mode, umask: Mode, _: OpenFlags, _: bool,
        owner: Owner, _: &[SecurityContext], reply: ReplyCreate) {
        let (parent, mode, umask) = (self.numbering.inode(parent), mode.bits(), umask.bits());
        let what = format_args!("tmpfile parent={parent} mode={mode:o} umask={umask:03o}");
        let caller = Requester::creating(request, Some(owner));
        self.dispatcher.answer(caller, reply, what, [], move |bridge, caller, []| {
            Ok(bridge.files.create_unnamed(caller, parent, mode, umask)?)
        });
    }

    fn link(&self, request: &Request, node: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let (inode, parent, name) = (self.numbering.inode(node), self.numbering.inode(parent), name.as_bytes());
        let what = format_args!("link inode={inode} parent={parent} name=\"{}\"", Escaped(name));
        self.dispatcher.answer(request, reply, what, [name], move |bridge, caller, [name]| {
            bridge.files.begin_call(caller, &FsCall::Link { inode, place: (parent, name) })?;
            Ok(Some(bridge.files.link(caller, inode, parent, name)?))
        });
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let (parent, name) = (self.numbering.inode(parent), name.as_bytes());
        let what = format_args!("unlink parent={parent} name=\"{}\"", Escaped(name));
        self.dispatcher.answer(request, reply, what, [name], move |bridge, caller, [name]| {
            bridge.files.begin_call(caller, &FsCall::Remove { place: (parent, name) })?;
            Ok(bridge.files.unlink(caller, parent, name)?)
        });
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let (parent, name) = (self.numbering.inode(parent), name.as_bytes());
        let what = format_args!("rmdir parent={parent} name=\"{}\"", Escaped(name));
        self.dispatcher.answer(request, reply, what, [name], move |bridge, caller, [name]| {
            bridge.files.begin_call(caller, &FsCall::Remove { place: (parent, name) })?;
            Ok(bridge.files.rmdir(caller, parent, name)?)
        });
    }

    fn rename(&self, request: &Request, parent: INodeNo, name: &OsStr, new_parent: INodeNo, new_name: &OsStr,
        flags: RenameFlags, owner: Option<Owner>, reply: ReplyEmpty) {
        let [parent, new_parent] = [parent, new_parent].map(|node| self.numbering.inode(node));
        let names = [name.as_bytes(), new_name.as_bytes()];
        let ([name, new_name], bits) = (names.map(Escaped), flags.bits());
        let what = format_args!(
            "rename parent={parent} name=\"{name}\" new_parent={new_parent} new_name=\"{new_name}\" flags={bits}"
        );
        let caller = Requester::creating(request, owner);
        self.dispatcher.answer(caller, reply, what, names, move |bridge, caller, [name, new_name]| {
            let (from, to) = ((parent, name), (new_parent, new_name));
            bridge.files.begin_call(caller, &FsCall::Rename { from, to })?;
            Ok(bridge.rename(caller, from, to, rename_mode(flags)?)?)
        });
    }

    fn readdirplus(&self, request: &Request, node: INodeNo, _: FileHandle, after: u64, reply: ReplyDirectoryPlus) {
        let inode = self.numbering.inode(node);
        let limit = (reply.remaining_capacity() / MIN_LISTED_BYTES).clamp(1, MAX_LISTED_ENTRIES);
        let what = format_args!("readdir inode={inode} after={after}");
        self.dispatcher.answer(request, reply, what, [], move |bridge, caller, []| {
            Ok(bridge.list(caller, inode, after, limit)?)
        });
    }

    fn read(&self, request: &Request, node: INodeNo, _: FileHandle, offset: u64, length: u32, opened: OpenFlags,
        owner: Option<LockOwner>, reply: ReplyData) {
        let inode = self.numbering.inode(node);
        let mut caller = Requester::from(request);
        // Under `-o writeback` the kernel reads the rest of a page that a program writes a part of.
        caller.leaves_access_time = opened.0 & libc::O_NOATIME != 0 || opened.0 & libc::O_ACCMODE == libc::O_WRONLY;
        // A read that fills the kernel's cache has no owner, whichever open file it comes through.
        let is_direct = opened.0 & libc::O_DIRECT != 0 && owner.is_some();
        let what = format_args!("read inode={inode} offset={offset} length={length}");
        self.dispatcher.answer(caller, reply, what, [], move |bridge, caller, []| {
            if is_direct { bridge.check_aligned(offset, length as usize)?; }
            Ok(bridge.read(caller, inode, offset, length as usize)?)
        });
    }

    fn write(&self, request: &Request, node: INodeNo, handle: FileHandle, offset: u64, data: &[u8], how: WriteFlags,
        opened: OpenFlags, owner: Option<LockOwner>, reply: ReplyWrite) {
        let (inode, length) = (self.numbering.inode(node), data.len());
        let origin = match owner {
            _ if how.contains(WriteFlags::FUSE_WRITE_CACHE) => Origin::WrittenBack,
            Some(_) => Origin::Direct,
            None => Origin::Copied,
        };
        let is_uncached = self.caches_writes && origin == Origin::Direct
            && self.dispatcher.bridge().is_some_and(|bridge| bridge.writers.is_uncached(inode, handle));
        let mut caller = self.changer(request);
        caller.has_dated_change &= !is_uncached;
        caller.keeps_set_id = Some(!how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID));
        caller.writes_mapping = origin == Origin::WrittenBack;
        caller.syncs_data = opened.0 & libc::O_DSYNC != 0;
        caller.may_append = opened.0 & libc::O_APPEND != 0 && !caller.writes_mapping;
        caller.writes_directly = opened.0 & libc::O_DIRECT != 0 && !caller.writes_mapping;
        // All three end in `fs/ops/contents/write.rs`. A plain write(2) takes `Bridge::write`.
        let write = match opened.0 & libc::O_APPEND {
            _ if caller.writes_mapping => Bridge::write_pages,
            0 => Bridge::write,
            _ => Bridge::append,
        };
        let what = format_args!("write inode={inode} offset={offset} length={length}");
        let (dispatcher, bytes) = (self.dispatcher.clone(), offset..offset + length as u64);
        let reply = WriteReply { reply, dispatcher, origin, inode, bytes };
        self.dispatcher.answer(caller, reply, what, [data], move |bridge, caller, [data]| {
            if caller.writes_directly {
                bridge.check_aligned(offset, length).inspect_err(|error| bridge.note_failed_write(error))?;
            }
            let write = || write(bridge, caller, inode, offset, data);
            Ok(if is_uncached { bridge.write_uncached(caller, (inode, handle), opened.0, write) } else { write() }?)
        });
    }

    fn copy_file_range(&self, request: &Request, source: INodeNo, _: FileHandle, source_offset: u64,
        node: INodeNo, _: FileHandle, offset: u64, length: u64, _: CopyFileRangeFlags,
        reply: ReplyCopyFileRange) {
        let [source, inode] = [source, node].map(|node| self.numbering.inode(node));
        let length = length.min(i32::MAX as u64) as usize;
        let what = format_args!(
            "copy_file_range source={source} source_offset={source_offset} inode={inode} offset={offset} \
             length={length}"
        );
        self.dispatcher.answer(self.changer(request), reply, what, [], move |bridge, caller, []| {
            bridge.copy_range(caller, (source, source_offset), (inode, offset), length)
        });
    }

    fn fallocate(&self, request: &Request, node: INodeNo, _: FileHandle, offset: u64, length: u64,
        mode: FallocateFlags, reply: ReplyEmpty) {
        let (inode, mode) = (self.numbering.inode(node), mode.bits());
        let what = format_args!("fallocate inode={inode} offset={offset} length={length} mode={mode:#x}");
        self.dispatcher.answer(self.changer(request), reply, what, [], move |bridge, caller, []| {
            bridge.files.begin_call(caller, &FsCall::Fallocate { inode })?;
            Ok(bridge.fallocate(caller, inode, fallocate(mode)?, offset, length)?)
        });
    }

    fn lseek(&self, request: &Request, node: INodeNo, _: FileHandle, offset: u64, whence: Whence, reply: ReplyLseek) {
        let inode = self.numbering.inode(node);
        let what = format_args!("lseek inode={inode} offset={offset} whence={whence:?}");
        self.dispatcher.answer(request, reply, what, [], move |bridge, caller, []| {
            Ok(bridge.seek(caller, inode, offset, seek(whence))?)
        });
    }

    // fdatasync is served as fsync. It goes on in `fs/ops/write_back/sync.rs`.
    fn fsync(&self, request: &Request, node: INodeNo, handle: FileHandle, only_data: bool, reply: ReplyEmpty) {
        let inode = self.numbering.inode(node);
        let mut caller = Requester::from(request);
        (caller.syncs_data, caller.syncs_metadata) = (true, !only_data);
        let what = format_args!("fsync inode={inode}");
        self.dispatcher.answer(caller, reply, what, [], move |bridge, caller, []| {
            Ok(bridge.fsync(caller, inode, handle)?)
        });
    }

    fn fsyncdir(&self, request: &Request, node: INodeNo, handle: FileHandle, only_data: bool, reply: ReplyEmpty) {
        self.fsync(request, node, handle, only_data, reply);
    }

    fn syncfs(&self, request: &Request, _: INodeNo, reply: ReplyEmpty) {
        let (syncs, dispatcher) = (Arc::clone(&self.syncs), self.dispatcher.clone());
        self.dispatcher.answer(request, reply, format_args!("syncfs"), [], move |_, caller, []| {
            caller.leave_reader()?;
            Ok(syncs.serve(&dispatcher)?)
        });
    }

    fn destroy(&self) {
        self.syncs.serve_unmount(&self.dispatcher);
    }

    fn ioctl(&self, request: &Request, node: INodeNo, _: FileHandle, _: IoctlFlags, command: u32, input: &[u8],
        _: u32, reply: ReplyIoctl) {
        let (inode, may_set_flags) = (self.numbering.inode(node), self.may_set_flags);
        let what = format_args!("ioctl inode={inode} command={command:#x} length={}", input.len());
        self.dispatcher.answer(request, reply, what, [input], move |bridge, caller, [input]| {
            bridge.ioctl(caller, inode, command, input, may_set_flags)
        });
    }

    fn statfs(&self, request: &Request, _: INodeNo, reply: ReplyStatfs) {
        self.dispatcher.answer(request, reply, format_args!("statfs"), [], |bridge, caller, []| {
            caller.leave_reader()?;
            bridge.files.reclaim_deleted();
            Ok(bridge.files.usage()?)
        });
    }

    fn getxattr(&self, request: &Request, node: INodeNo, name: &OsStr, room_bytes: u32, reply: ReplyXattr) {
        let (inode, name) = (self.numbering.inode(node), name.as_bytes());
        let what = format_args!("getxattr inode={inode} name=\"{}\" room={room_bytes}", Escaped(name));
        self.dispatcher.answer(request, XattrReply { reply, room_bytes }, what, [name], move |bridge, caller, [name]| {
            Ok(bridge.files.xattr(caller, inode, name)?)
        });
    }

    fn listxattr(&self, request: &Request, node: INodeNo, room_bytes: u32, reply: ReplyXattr) {
        let inode = self.numbering.inode(node);
        let mut caller = Requester::from(request);
        caller.privilege = CAP_SYS_ADMIN;
        let what = format_args!("listxattr inode={inode} room={room_bytes}");
        self.dispatcher.answer(caller, XattrReply { reply, room_bytes }, what, [], move |bridge, caller, []| {
            let names = bridge.files.xattr_names(caller, inode)?;
            Ok(names.into_iter().flat_map(|name| name.into_iter().chain([0])).collect())
        });
    }

    fn setxattr(&self, request: &Request, node: INodeNo, name: &OsStr, value: &[u8], flags: XattrFlags, _: u32,
        kills_set_gid: bool, reply: ReplyEmpty) {
        let (mut caller, flags) = (Requester::from(request), flags.bits());
        caller.keeps_set_gid = self.may_set_flags.then_some(!kills_set_gid);
        let (inode, name, length) = (self.numbering.inode(node), name.as_bytes(), value.len());
        let what = format_args!("setxattr inode={inode} name=\"{}\" length={length} flags={flags}", Escaped(name));
        self.dispatcher.answer(caller, reply, what, [name, value], move |bridge, caller, [name, value]| {
            let mode = xattr_mode(flags, || bridge.files.xattr(caller, inode, name))?;
            Ok(bridge.files.set_xattr(caller, inode, name, Some(value), mode)?)
        });
    }

    fn removexattr(&self, request: &Request, node: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let (inode, name) = (self.numbering.inode(node), name.as_bytes());
        let what = format_args!("removexattr inode={inode} name=\"{}\"", Escaped(name));
        self.dispatcher.answer(request, reply, what, [name], move |bridge, caller, [name]| {
            Ok(bridge.remove_xattr(caller, inode, name)?)
        });
    }
}
