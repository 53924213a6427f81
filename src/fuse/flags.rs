//! Turns the modes and flags of system calls into the file system's types. Unknown flags are refused as on ext4.

use fuser::{FileType, Mode, RenameFlags, Whence};

use crate::fs::error::{Error, Result};
use crate::fs::format::FileKind;
use crate::fs::{FallocateMode, NewFile, RenameMode, Seek, XattrMode};

pub fn new_file(kind: FileType, mode: Mode, umask: Mode, device: u32) -> NewFile<'static> {
    let kind = match kind {
        FileType::NamedPipe => FileKind::Fifo,
        FileType::CharDevice => FileKind::CharacterDevice,
        FileType::Directory => FileKind::Directory,
        FileType::BlockDevice => FileKind::BlockDevice,
        FileType::RegularFile => FileKind::File,
        FileType::Symlink => FileKind::Symlink,
        FileType::Socket => FileKind::Socket,
    };
    NewFile { umask: umask.bits(), device, ..NewFile::of(kind, mode.bits()) }
}

pub fn rename_mode(flags: RenameFlags) -> Result<RenameMode> {
    match flags.bits() {
        0 => Ok(RenameMode::Replace),
        libc::RENAME_NOREPLACE => Ok(RenameMode::NoReplace),
        libc::RENAME_EXCHANGE => Ok(RenameMode::Exchange),
        bits if bits & !libc::RENAME_NOREPLACE == libc::RENAME_WHITEOUT => {
            Ok(RenameMode::Whiteout { may_replace: bits & libc::RENAME_NOREPLACE == 0 })
        }
        _ => Err(Error::Invalid("these flags are not supported")),
    }
}

pub fn fallocate(mode: i32) -> Result<FallocateMode> {
    let keep_size = mode & libc::FALLOC_FL_KEEP_SIZE != 0;
    match mode & !libc::FALLOC_FL_KEEP_SIZE {
        0 => Ok(FallocateMode::Allocate { keep_size }),
        libc::FALLOC_FL_ZERO_RANGE => Ok(FallocateMode::ZeroRange { keep_size }),
        libc::FALLOC_FL_PUNCH_HOLE if keep_size => Ok(FallocateMode::PunchHole),
        _ => Err(Error::Unsupported),
    }
}

pub fn seek(whence: Whence) -> Seek {
    match whence {
        Whence::Data => Seek::Data,
        Whence::Hole => Seek::Hole,
    }
}

/// With both flags, an xattr is refused whether it exists or not.
pub fn xattr_mode(flags: i32, exists: impl FnOnce() -> Result<Vec<u8>>) -> Result<XattrMode> {
    match (flags & libc::XATTR_CREATE != 0, flags & libc::XATTR_REPLACE != 0) {
        (false, false) => Ok(XattrMode::CreateOrReplace),
        (true, false) => Ok(XattrMode::Create),
        (false, true) => Ok(XattrMode::Replace),
        (true, true) => exists().and(Err(Error::Exists)),
    }
}
