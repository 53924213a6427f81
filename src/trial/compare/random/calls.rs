//! Makes the system call that a step stands for, and returns its result as text.
//!
//! Flags reach the kernel as the step gives them, valid or not, since the errors are compared too.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use libc::{STATX_ATIME, STATX_BASIC_STATS, STATX_BTIME, statx as Statx};
use nix::dir::{Dir, Entry, Type};
use nix::errno::Errno;
use nix::fcntl::{self, AT_FDCWD, AtFlags, FallocateFlags, FcntlArg, OFlag, RenameFlags};
use nix::sys::stat::{self, FchmodatFlags, Mode, SFlag, UtimensatFlags};
use nix::sys::statvfs::fstatvfs;
use nix::unistd::{self, AccessFlags, Gid, Uid, UnlinkatFlags};
use xattr::FileExt;

use super::argument::{Bytes, FileSlot, Flags, HANDLE_SLOTS, Object, Octal, SLOTS};
use super::handles::KernelHandle;
use super::metadata::{FlagLetters, Time};
use super::path::Inside;
use super::step::Call;
use super::{data, protect, xattrs};
use crate::proc;
use crate::trial::compare::focus::told;
use crate::trial::compare::inode_flags;
use crate::trial::compare::status::{RunClock, describe_status, file_type, statx};

const PUNCH: i32 = libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE;
/// A file capability in its second revision, granting nothing.
const CAPABILITY: [u8; 20] = [0, 0, 0, 2, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];

/// The descriptors through which calls reach the work directory.
pub struct Descriptors {
    root: OwnedFd,
    files: [Option<File>; SLOTS],
    /// Unlike the descriptors, these are to outlast a remount.
    pub handles: [Option<KernelHandle>; HANDLE_SLOTS],
}

fn done(result: Result<(), impl Into<io::Error>>) -> io::Result<String> {
    result.map(|()| "ok".into()).map_err(Into::into)
}

fn mode(bits: &Octal) -> Mode {
    Mode::from_bits_truncate(bits.0)
}

/// Keeps only the flags that say whether to follow a symbolic link.
fn following(flags: &Flags) -> AtFlags {
    AtFlags::from_bits_retain(flags.bits as i32) & (AtFlags::AT_SYMLINK_FOLLOW | AtFlags::AT_SYMLINK_NOFOLLOW)
}

fn id(number: i64) -> Option<u32> {
    u32::try_from(number).ok().filter(|&id| id != u32::MAX)
}

/// An access time can be compared only just after it was set, before any read has had a chance to move it.
fn stored_atime(given: &Time, clock: RunClock, status: Option<Statx>) -> io::Result<String> {
    let status = status.filter(|_| given.0.tv_nsec() != libc::UTIME_OMIT);
    Ok(status.map_or("ok".into(), |status| {
        format!("ok{}", told("atime", format!(", atime {}", clock.describe(status.stx_atime))))
    }))
}

impl Descriptors {
    pub fn open(workdir: &Path) -> io::Result<Self> {
        let root =
            fcntl::open(workdir, OFlag::O_PATH | OFlag::O_DIRECTORY | OFlag::O_CLOEXEC, Mode::empty())?;
        Ok(Self { root, files: Default::default(), handles: Default::default() })
    }

    pub fn status(&self, object: &Object) -> io::Result<Statx> {
        match object {
            Object::Path(path) => {
                statx(&self.root, path.bytes(), AtFlags::AT_SYMLINK_NOFOLLOW, STATX_BASIC_STATS)
            }
            Object::File(slot) => statx(self.file(slot)?, "", AtFlags::AT_EMPTY_PATH, STATX_BASIC_STATS),
        }
    }

    fn file(&self, slot: &FileSlot) -> io::Result<&File> {
        self.files[slot.0].as_ref().ok_or(Errno::EBADF.into())
    }

    /// For calls that cannot start from a descriptor.
    fn whole(&self, path: &Inside) -> PathBuf {
        proc::path_of(&self.root).join(OsStr::from_bytes(path.bytes()))
    }

    pub fn perform(&mut self, call: &Call, clock: RunClock, exact_holes: bool) -> io::Result<String> {
        let root = &self.root;
        match call {
            Call::Create { file, path, flags, mode: bits } => {
                self.open_file(file, path, flags, OFlag::O_CREAT, mode(bits))
            }
            Call::Tmpfile { file, path, flags, mode: bits } => {
                self.open_file(file, path, flags, OFlag::O_TMPFILE, mode(bits))
            }
            Call::Open { file, path, flags } => {
                self.open_file(file, path, flags, OFlag::empty(), Mode::empty())
            }
            Call::Close { file } => done(unistd::close(self.files[file.0].take().ok_or(Errno::EBADF)?)),

            Call::Read { file, offset, length } => data::read(self.file(file)?, *offset, length.0),
            Call::Write { file, offset, length, pattern } => {
                data::write(self.file(file)?, *offset, length.0, *pattern)
            }
            Call::MapRead { file, offset, length } => data::read_mapped(self.file(file)?, *offset, length.0),
            Call::MapWrite { file, offset, length, pattern } => {
                data::write_mapped(self.file(file)?, *offset, length.0, *pattern)
            }
            Call::Copy { from, offset, to, at, length } => {
                data::copy(self.file(from)?, *offset, self.file(to)?, *at, length.0)
            }
            Call::Seek { file, offset, whence } => {
                data::seek(self.file(file)?, *offset, whence.bits, exact_holes)
            }
            Call::Fallocate { file, flags, offset, length } => {
                fallocate(self.file(file)?, flags.bits as i32, *offset, length.0 as u64)
            }
            Call::Punch { file, offset, length } => fallocate(self.file(file)?, PUNCH, *offset, *length),
            Call::Ftruncate { file, size } => done(unistd::ftruncate(self.file(file)?, *size as i64)),
            Call::Truncate { path, size } => done(unistd::truncate(&self.whole(path), *size as i64)),
            Call::Fsync { file } => done(unistd::fsync(self.file(file)?)),
            Call::Fdatasync { file } => done(unistd::fdatasync(self.file(file)?)),
            Call::Flock { file, kind } => flock(self.file(file)?, kind.bits as i32),
            Call::Lock { file, kind, offset, length } => lock_range(self.file(file)?, kind, *offset, *length),

            Call::Mkdir { path, mode: bits } => done(stat::mkdirat(root, path.bytes(), mode(bits))),
            Call::Mknod { path, kind, mode: bits, device } => done(stat::mknodat(
                root,
                path.bytes(),
                SFlag::from_bits_truncate(kind.bits),
                mode(bits),
                *device,
            )),
            Call::Symlink { target, path } => done(unistd::symlinkat(target.bytes(), root, path.bytes())),
            Call::Link { from, to, flags } => {
                done(unistd::linkat(root, from.bytes(), root, to.bytes(), following(flags)))
            }
            Call::Flink { file, to } => {
                let from = proc::path_of(self.file(file)?);
                done(unistd::linkat(AT_FDCWD, &from, root, to.bytes(), AtFlags::AT_SYMLINK_FOLLOW))
            }
            Call::Rename { from, to, flags } => {
                let flags = RenameFlags::from_bits_retain(flags.bits);
                done(fcntl::renameat2(root, from.bytes(), root, to.bytes(), flags))
            }
            Call::Unlink { path } => done(unistd::unlinkat(root, path.bytes(), UnlinkatFlags::NoRemoveDir)),
            Call::Rmdir { path } => done(unistd::unlinkat(root, path.bytes(), UnlinkatFlags::RemoveDir)),
            Call::Readlink { path } => {
                Ok(Bytes(fcntl::readlinkat(root, path.bytes())?.into_encoded_bytes()).to_string())
            }
            Call::List { path } => self.list(path),

            Call::Stat { path, flags } => {
                let status = statx(root, path.bytes(), following(flags), STATX_BASIC_STATS | STATX_BTIME)?;
                Ok(describe_status(&status)
                    + &told("birth", format!(" born {}", clock.describe_birth(&status))))
            }
            Call::Faccessat { path, mode } => {
                let mode = AccessFlags::from_bits_retain(mode.bits as i32);
                done(unistd::faccessat(root, path.bytes(), mode, AtFlags::empty()))
            }
            Call::Chmod { path, mode: bits } => {
                done(stat::fchmodat(root, path.bytes(), mode(bits), FchmodatFlags::FollowSymlink))
            }
            Call::Fchmod { file, mode: bits } => done(stat::fchmod(self.file(file)?, mode(bits))),
            Call::Chown { path, user, group, flags } => {
                let (user, group) = (id(*user).map(Uid::from_raw), id(*group).map(Gid::from_raw));
                done(unistd::fchownat(root, path.bytes(), user, group, following(flags)))
            }
            Call::Fchown { file, user, group } => {
                done(std::os::unix::fs::fchown(self.file(file)?, id(*user), id(*group)))
            }
            Call::Utimens { path, atime, mtime, flags } => {
                let follow = match following(flags).bits() {
                    0 => UtimensatFlags::FollowSymlink,
                    libc::AT_SYMLINK_NOFOLLOW => UtimensatFlags::NoFollowSymlink,
                    // nix cannot pass AT_SYMLINK_FOLLOW, which the kernel refuses before any lookup.
                    _ => return Err(Errno::EINVAL.into()),
                };
                stat::utimensat(root, path.bytes(), &atime.0, &mtime.0, follow)?;
                stored_atime(atime, clock, statx(root, path.bytes(), following(flags), STATX_ATIME).ok())
            }
            Call::Futimens { file, atime, mtime } => {
                stat::futimens(self.file(file)?, &atime.0, &mtime.0)?;
                stored_atime(atime, clock, self.status(&Object::File(*file)).ok())
            }

            Call::Setxattr { path, name, value, flags } => {
                done(xattrs::set(&self.whole(path), name, &value.0, flags.bits as i32))
            }
            Call::Fsetxattr { file, name, value } => {
                done(self.file(file)?.set_xattr(OsStr::from_bytes(&name.0), &value.0))
            }
            Call::SetAcl { path, name, acl } => done(xattrs::set(&self.whole(path), name, &acl.bytes, 0)),
            Call::SetCapability { file } => {
                done(self.file(file)?.set_xattr("security.capability", &CAPABILITY))
            }
            Call::Getxattr { path, name, room } => xattrs::get(&self.whole(path), name, room.0),
            Call::Listxattr { path, room } => xattrs::list(&self.whole(path), room.0),
            Call::Removexattr { path, name } => {
                done(xattr::remove(self.whole(path), OsStr::from_bytes(&name.0)))
            }

            Call::Chattr { path, flags } => done(inode_flags::set(&self.open_for_flags(path)?, flags.0)),
            Call::Lsattr { path } => {
                Ok(FlagLetters(inode_flags::get(&self.open_for_flags(path)?)?).to_string())
            }
            Call::Protect { path, flags } => {
                let spare = proc::path_of(root).join("spare");
                protect::try_changes(&self.open_for_flags(path)?, &self.whole(path), &spare, flags.0)
            }
            Call::SaveHandle { handle, path } => {
                self.handles[handle.0] = Some(KernelHandle::of(root, path.bytes())?);
                Ok("ok".into())
            }
            Call::OpenHandle { handle } => {
                let file = self.handles[handle.0]
                    .as_ref()
                    .ok_or(Errno::EBADF)?
                    .open(&File::open(proc::path_of(root))?)?;
                let status = statx(&file, "", AtFlags::AT_EMPTY_PATH, STATX_BASIC_STATS)?;
                // A deleted file can be opened until the kernel drops its inode, which may take a moment.
                if status.stx_nlink == 0 { Err(Errno::ESTALE.into()) } else { Ok(describe_status(&status)) }
            }
            Call::DirectIo { file, offset, length } => data::direct(self.file(file)?, *offset, length.0),
            Call::ListRenaming { path } => self.list_renaming(path),

            Call::Umask { mask } => Ok(format!("was {:o}", stat::umask(mode(mask)))),
            Call::Statfs {} => {
                let space = fstatvfs(root)?;
                let ordered = [space.blocks_available(), space.blocks_free(), space.blocks()].is_sorted()
                    && space.files_free() <= space.files();
                let figures = if ordered { "in order" } else { "impossible" };
                Ok(format!("longest name {}, figures {figures}", space.name_max()))
            }
            // The player remounts, because every descriptor here must be closed first.
            Call::Remount {} => Err(Errno::EBUSY.into()),
        }
    }

    fn open_file(
        &mut self,
        slot: &FileSlot,
        path: &Inside,
        flags: &Flags,
        more: OFlag,
        mode: Mode,
    ) -> io::Result<String> {
        self.files[slot.0] = None;
        // A device is outside the work directory, and a FIFO would wait for its other end.
        if let Ok(status) = statx(&self.root, path.bytes(), AtFlags::empty(), STATX_BASIC_STATS)
            && !matches!(file_type(&status), libc::S_IFREG | libc::S_IFDIR | libc::S_IFSOCK)
        {
            return Ok("not made: a device or FIFO".into());
        }
        let flags = OFlag::from_bits_retain(flags.bits as i32) | more | OFlag::O_CLOEXEC;
        self.files[slot.0] = Some(fcntl::openat(&self.root, path.bytes(), flags, mode)?.into());
        Ok("ok".into())
    }

    /// As chattr does, this takes only regular files and directories.
    fn open_for_flags(&self, path: &Inside) -> io::Result<File> {
        if !matches!(file_type(&self.status(&Object::Path(path.clone()))?), libc::S_IFREG | libc::S_IFDIR) {
            return Err(Errno::EOPNOTSUPP.into());
        }
        Ok(fcntl::openat(&self.root, path.bytes(), OFlag::O_CLOEXEC, Mode::empty())?.into())
    }

    /// Renames each entry away and back as it is listed. It may then be listed again, but not for ever.
    fn list_renaming(&self, path: &Inside) -> io::Result<String> {
        let open =
            || Dir::openat(&self.root, path.bytes(), OFlag::O_DIRECTORY | OFlag::O_CLOEXEC, Mode::empty());
        let (directory, most_entries) = (open()?, 10 * open()?.into_iter().count());
        for (count, entry) in open()?.into_iter().enumerate() {
            let (entry, rename) = (entry?, RenameFlags::RENAME_NOREPLACE);
            if count > most_entries {
                return Ok("does not end".into());
            }
            if fcntl::renameat2(&directory, entry.file_name(), &directory, "aside", rename).is_ok() {
                fcntl::renameat2(&directory, "aside", &directory, entry.file_name(), rename)?;
            }
        }
        Ok("ends".into())
    }

    fn list(&self, path: &Inside) -> io::Result<String> {
        let directory =
            Dir::openat(&self.root, path.bytes(), OFlag::O_DIRECTORY | OFlag::O_CLOEXEC, Mode::empty())?;
        let describe = |entry: Entry| {
            let name = Bytes(entry.file_name().to_bytes().into());
            match entry.file_type() {
                Some(Type::File) => format!("{name}:RegularFile"),
                Some(kind) => format!("{name}:{kind:?}"),
                None => format!("{name}:Unknown"),
            }
        };
        let mut entries =
            directory.into_iter().map(|entry| entry.map(describe)).collect::<Result<Vec<_>, _>>()?;
        entries.sort();
        Ok(entries.join(" "))
    }
}

fn fallocate(file: &File, flags: i32, offset: u64, length: u64) -> io::Result<String> {
    done(fcntl::fallocate(file, FallocateFlags::from_bits_retain(flags), offset as i64, length as i64))
}

fn flock(file: &File, kind: i32) -> io::Result<String> {
    let operation = if matches!(kind, libc::LOCK_SH | libc::LOCK_EX) { kind } else { libc::LOCK_UN };
    // SAFETY: flock takes no pointer. nix has it only as a guard that owns the file.
    done(Errno::result(unsafe { libc::flock(file.as_raw_fd(), operation | libc::LOCK_NB) }).map(drop))
}

/// Takes an open file description lock: unlike POSIX locks, two of those in one process can conflict.
fn lock_range(file: &File, kind: &Flags, offset: u64, length: u64) -> io::Result<String> {
    let (l_type, l_whence) = (kind.bits as i16, libc::SEEK_SET as i16);
    let lock = libc::flock { l_type, l_whence, l_start: offset as i64, l_len: length as i64, l_pid: 0 };
    done(fcntl::fcntl(file, FcntlArg::F_OFD_SETLK(&lock)).map(drop))
}
