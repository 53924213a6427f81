//! From an operation's result to the kernel's reply, and to the end of its line in the log.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, UNIX_EPOCH};

use fuser::{
    Errno, FileAttr, FileHandle, FileType, FopenFlags, Generation, INodeNo, ReplyAttr, ReplyCopyFileRange,
    ReplyCreate, ReplyData, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyIoctl, ReplyLseek, ReplyOpen,
    ReplyStatfs, ReplyStatx, ReplyXattr, StatxAttr,
};

use super::bridge::Bridge;
use super::workarounds::timeouts::CACHE_TIMEOUT;
use crate::fs::format::{FileKind, MAX_NAME_BYTES};
use crate::fs::{Contents, Entry, ListingPlus, Metadata, Usage};
use crate::text::Escaped;

/// The unit of `st_blocks`.
const STAT_BLOCK_BYTES: u64 = 512;
/// `st_blksize`, by which programs size their buffers.
const PREFERRED_IO_BYTES: u32 = 4096;

/// The way back to the kernel for one request.
pub trait KernelReply: Send + 'static {
    type Value;

    fn describe(value: &Self::Value) -> String;
    fn send(self, bridge: &Bridge, value: Self::Value);
    fn fail(self, errno: Errno);
}

/// The reply to a lookup, which the kernel must not remember.
pub struct UncachedEntry(pub ReplyEntry);

/// The reply to a setattr.
pub struct SetattrReply(pub ReplyAttr);

/// The reply to a readlink.
pub struct LinkReply(pub ReplyData);

/// The reply to a getxattr or a listxattr. With no room, the caller asks only how much it would need.
pub struct XattrReply {
    pub reply: ReplyXattr,
    pub room_bytes: u32,
}

/// Implements [`KernelReply`] from a table: the reply, the field that is fuser's, the value, and the two functions.
macro_rules! replies {
    ($($reply:ty $([$inner:tt])?: $value:ty => $describe:expr, $send:expr;)*) => {$(
        impl KernelReply for $reply {
            type Value = $value;

            fn describe(value: &Self::Value) -> String {
                let describe: fn(&Self::Value) -> String = $describe;
                describe(value)
            }

            fn send(self, bridge: &Bridge, value: Self::Value) {
                let send: fn(Self, &Bridge, Self::Value) = $send;
                send(self, bridge, value)
            }

            fn fail(self, errno: Errno) {
                self$(.$inner)?.error(errno)
            }
        }
    )*};
}

replies! {
    ReplyEmpty: () => |()| "ok".into(), |reply, _, ()| reply.ok();
    ReplyEntry: Option<Entry> => describe_entry, send_entry;
    UncachedEntry[0]: Entry => |entry| describe_file(&entry.metadata), send_uncached;
    ReplyCreate: Entry => |entry| describe_file(&entry.metadata), send_opened;
    ReplyOpen: Option<(FileHandle, FopenFlags)> => |_| "ok".into(), send_open;
    ReplyAttr: Metadata => describe_file, send_attributes;
    SetattrReply[0]: Metadata => describe_file, send_setattr;
    ReplyStatx: Metadata => describe_file, send_statx;
    ReplyData: Contents => |data| describe_bytes(data.len()), |reply, _, data| reply.data(&data);
    LinkReply[0]: Vec<u8> => |path| format!("\"{}\"", Escaped(path)), |reply, _, path| reply.0.data(&path);
    XattrReply[reply]: Vec<u8> => |bytes| describe_bytes(bytes.len()), send_xattr;
    ReplyCopyFileRange: usize => |&count| describe_bytes(count), |reply, _, count| reply.copied(count as u64);
    ReplyIoctl: Vec<u8> => |bytes| describe_bytes(bytes.len()), |reply, _, bytes| reply.ioctl(0, &bytes);
    ReplyLseek: u64 => u64::to_string, |reply, _, offset| reply.offset(offset);
    ReplyStatfs: Usage => |it| format!("{} of {} blocks free", it.free_blocks, it.blocks), send_usage;
    ReplyDirectoryPlus: ListingPlus => |all| format!("{} entries", all.len()), send_listing;
}

fn describe_bytes(count: usize) -> String {
    format!("{count} bytes")
}

fn describe_file(file: &Metadata) -> String {
    let Metadata { inode, kind, permissions, uid, gid, size, .. } = file;
    format!("inode={inode} {kind:?} mode={permissions:04o} owner={uid}:{gid} size={size}")
}

fn describe_entry(entry: &Option<Entry>) -> String {
    entry.as_ref().map_or_else(|| "ENOENT".into(), |entry| describe_file(&entry.metadata))
}

fn file_type(kind: FileKind) -> FileType {
    match kind {
        FileKind::Fifo => FileType::NamedPipe,
        FileKind::CharacterDevice => FileType::CharDevice,
        FileKind::Directory => FileType::Directory,
        FileKind::BlockDevice => FileType::BlockDevice,
        FileKind::File => FileType::RegularFile,
        FileKind::Symlink => FileType::Symlink,
        FileKind::Socket => FileType::Socket,
    }
}

/// Attributes that say only which file this is.
fn bare_attributes(ino: INodeNo, kind: FileKind) -> FileAttr {
    FileAttr {
        ino,
        size: 0,
        blocks: 0,
        atime: UNIX_EPOCH,
        mtime: UNIX_EPOCH,
        ctime: UNIX_EPOCH,
        crtime: UNIX_EPOCH,
        kind: file_type(kind),
        perm: 0,
        nlink: 1,
        uid: 0,
        gid: 0,
        rdev: 0,
        blksize: PREFERRED_IO_BYTES,
        flags: 0,
    }
}

fn is_all_hole(file: &Metadata) -> bool {
    file.allocated_bytes == 0 && file.size > 0 && file.kind == FileKind::File
}

fn attributes(bridge: &Bridge, file: &Metadata) -> FileAttr {
    // `tar --sparse` takes a file with no blocks for one hole, and does not seek in it.
    let may_hide_data = (is_all_hole(file) && bridge.page_cache.has_cached_holes(file.inode))
        || (file.allocated_bytes == 0 && bridge.writers.is_writing(file.inode));
    let allocated_bytes = if may_hide_data { PREFERRED_IO_BYTES.into() } else { file.allocated_bytes };
    FileAttr {
        size: file.size,
        blocks: allocated_bytes.div_ceil(STAT_BLOCK_BYTES),
        atime: file.accessed,
        mtime: file.modified,
        ctime: file.changed,
        perm: file.permissions,
        nlink: file.links,
        uid: bridge.owner.uid.unwrap_or(file.uid),
        gid: bridge.owner.gid.unwrap_or(file.gid),
        rdev: file.device,
        ..bare_attributes(bridge.numbering.node(file.inode), file.kind)
    }
}

/// The kernel makes the root's inode itself, with generation 0, and would take any other for a new file.
fn generation(bridge: &Bridge, file: &Metadata) -> Generation {
    Generation(if file.inode == bridge.numbering.root { 0 } else { file.generation.into() })
}

fn send_attributes(reply: ReplyAttr, bridge: &Bridge, file: Metadata) {
    reply.attr(&bridge.attribute_timeout(&file), &attributes(bridge, &file));
}

/// The kernel keeps this reply even if a notification has overtaken it, as the one for a read of a hole may.
fn send_setattr(SetattrReply(reply): SetattrReply, bridge: &Bridge, file: Metadata) {
    let timeout = if is_all_hole(&file) { Duration::ZERO } else { bridge.attribute_timeout(&file) };
    reply.attr(&timeout, &attributes(bridge, &file));
}

fn send_entry(reply: ReplyEntry, bridge: &Bridge, entry: Option<Entry>) {
    let Some(Entry { reference, metadata }) = entry else {
        // Inode 0 lets the kernel remember that the name is missing.
        return reply.entry(&CACHE_TIMEOUT, &bare_attributes(INodeNo(0), FileKind::File), Generation(0));
    };
    reference.into_lookup();
    let attributes = attributes(bridge, &metadata);
    reply.entry_with_ttls(
        &bridge.lookup_timeout(&metadata),
        &CACHE_TIMEOUT,
        &attributes,
        generation(bridge, &metadata),
    );
}

fn send_uncached(UncachedEntry(reply): UncachedEntry, bridge: &Bridge, Entry { reference, metadata }: Entry) {
    reference.into_lookup();
    reply.entry(&Duration::ZERO, &attributes(bridge, &metadata), generation(bridge, &metadata));
}

fn send_opened(reply: ReplyCreate, bridge: &Bridge, Entry { reference, metadata }: Entry) {
    reference.into_lookup();
    let attributes = attributes(bridge, &metadata);
    let (handle, how) = bridge.add_open(metadata.inode, metadata.flags, libc::O_RDWR);
    reply.created(
        &bridge.attribute_timeout(&metadata),
        &attributes,
        generation(bridge, &metadata),
        handle,
        how,
    );
}

/// Declining an open makes the kernel open and close files by itself from then on, and keep their caches.
fn send_open(reply: ReplyOpen, _: &Bridge, open: Option<(FileHandle, FopenFlags)>) {
    match open {
        Some((handle, how)) => reply.opened(handle, how),
        None => reply.error(Errno::ENOSYS),
    }
}

fn send_statx(reply: ReplyStatx, bridge: &Bridge, file: Metadata) {
    let timeout = bridge.attribute_timeout(&file);
    reply.statx(&timeout, &StatxAttr { btime: Some(file.born), ..attributes(bridge, &file).into() });
}

fn send_xattr(XattrReply { reply, room_bytes }: XattrReply, _: &Bridge, bytes: Vec<u8>) {
    match room_bytes as usize {
        0 => reply.size(bytes.len() as u32),
        room if room < bytes.len() => reply.error(Errno::ERANGE),
        _ => reply.data(&bytes),
    }
}

fn send_usage(reply: ReplyStatfs, _: &Bridge, usage: Usage) {
    let Usage { block_bytes, blocks, free_blocks, inodes, free_inodes } = usage;
    let name_bytes = MAX_NAME_BYTES as u32;
    reply.statfs(blocks, free_blocks, free_blocks, inodes, free_inodes, block_bytes, name_bytes, block_bytes);
}

/// The kernel takes a reference to each entry that fits, except `.` and `..`.
fn send_listing(mut reply: ReplyDirectoryPlus, bridge: &Bridge, listing: ListingPlus) {
    for (listed, entry) in listing {
        let name = OsStr::from_bytes(&listed.name);
        let is_full = match &entry {
            Some(Entry { metadata, .. }) => {
                let (timeout, attributes) = (bridge.lookup_timeout(metadata), attributes(bridge, metadata));
                reply.add(listed.cookie, name, &timeout, &attributes, generation(bridge, metadata))
            }
            None => {
                let node = bridge.numbering.node(listed.inode);
                reply.add_without_attr(node, listed.cookie, file_type(listed.kind), name)
            }
        };
        if is_full {
            break;
        }
        if let Some(entry) = entry.filter(|_| !matches!(&listed.name[..], b"." | b"..")) {
            entry.reference.into_lookup();
        }
    }
    reply.ok();
}
