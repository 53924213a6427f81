//! Makes the system call that a step stands for, and returns its result as text.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::fs::{self, AtFlags, FallocateFlags, FileType, FlockOperation, Gid, Mode, OFlags};
use rustix::fs::{RenameFlags, Statx, StatxFlags, Timestamps, Uid, XattrFlags};
use rustix::io::Errno;

use super::argument::{Bytes, Flags, Object, Octal, SLOTS, Slot};
use super::data;
use super::metadata::Time;
use super::path::Inside;
use super::step::Call;
use crate::compare::contents;
use crate::compare::tree::{Clock, describe_status};

/// A file capability in its second revision, granting nothing.
const CAPABILITY: [u8; 20] = [0, 0, 0, 2, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];

/// The descriptors through which calls reach the folder.
pub struct Descriptors {
    root: OwnedFd,
    files: [Option<File>; SLOTS],
}

fn done(result: Result<(), impl Into<io::Error>>) -> io::Result<String> {
    result.map(|()| "ok".into()).map_err(Into::into)
}

fn mode(bits: &Octal) -> Mode {
    Mode::from_raw_mode(bits.0)
}

/// Of all that `flags` may hold, only whether to follow a link.
fn following(flags: &Flags) -> AtFlags {
    AtFlags::from_bits_retain(flags.bits) & (AtFlags::SYMLINK_FOLLOW | AtFlags::SYMLINK_NOFOLLOW)
}

fn id(number: i64) -> Option<u32> {
    u32::try_from(number).ok().filter(|&id| id != u32::MAX)
}

fn times(atime: &Time, mtime: &Time) -> Timestamps {
    Timestamps { last_access: atime.0, last_modification: mtime.0 }
}

/// An access time can be compared only just after it was set, before any read has had a chance to move it.
fn stored_atime(given: &Time, clock: Clock, status: Option<Statx>) -> io::Result<String> {
    let status = status.filter(|_| given.0 != Time::OMIT.0);
    Ok(status.map_or("ok".into(), |status| format!("ok, atime {}", clock.describe(status.stx_atime))))
}

fn in_procfs(descriptor: &impl AsRawFd) -> PathBuf {
    format!("/proc/self/fd/{}", descriptor.as_raw_fd()).into()
}

impl Descriptors {
    pub fn open(folder: &Path) -> io::Result<Self> {
        let root = fs::open(folder, OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?;
        Ok(Self { root, files: Default::default() })
    }

    pub fn status(&self, object: &Object) -> io::Result<Statx> {
        Ok(match object {
            Object::Path(path) => {
                fs::statx(&self.root, path.bytes(), AtFlags::SYMLINK_NOFOLLOW, StatxFlags::BASIC_STATS)?
            }
            Object::File(slot) => {
                fs::statx(self.file(slot)?, "", AtFlags::EMPTY_PATH, StatxFlags::BASIC_STATS)?
            }
        })
    }

    fn file(&self, slot: &Slot) -> io::Result<&File> {
        self.files[slot.0].as_ref().ok_or(Errno::BADF.into())
    }

    /// For calls that cannot start from a descriptor.
    fn whole(&self, path: &Inside) -> PathBuf {
        in_procfs(&self.root).join(OsStr::from_bytes(path.bytes()))
    }

    pub fn perform(&mut self, call: &Call, clock: Clock, exact_holes: bool) -> io::Result<String> {
        let root = &self.root;
        match call {
            Call::Create { file, path, flags, mode: bits } => {
                self.open_file(file, path, flags, OFlags::CREATE, mode(bits))
            }
            Call::Tmpfile { file, path, flags, mode: bits } => {
                self.open_file(file, path, flags, OFlags::TMPFILE, mode(bits))
            }
            Call::Open { file, path, flags } => {
                self.open_file(file, path, flags, OFlags::empty(), Mode::empty())
            }
            Call::Close { file } => done(nix::unistd::close(self.files[file.0].take().ok_or(Errno::BADF)?)),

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
            Call::Fallocate { file, flags, offset, length } => done(fs::fallocate(
                self.file(file)?,
                FallocateFlags::from_bits_retain(flags.bits),
                *offset,
                length.0 as u64,
            )),
            Call::Punch { file, offset, length } => done(fs::fallocate(
                self.file(file)?,
                FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE,
                *offset,
                *length,
            )),
            Call::Ftruncate { file, size } => done(fs::ftruncate(self.file(file)?, *size)),
            Call::Truncate { path, size } => {
                done(nix::unistd::truncate(&self.whole(path), *size as libc::off_t))
            }
            Call::Fsync { file } => done(fs::fsync(self.file(file)?)),
            Call::Fdatasync { file } => done(fs::fdatasync(self.file(file)?)),
            Call::Flock { file, kind } => flock(self.file(file)?, kind),
            Call::Lock { file, kind, offset, length } => lock_range(self.file(file)?, kind, *offset, *length),

            Call::Mkdir { path, mode: bits } => done(fs::mkdirat(root, path.bytes(), mode(bits))),
            Call::Mknod { path, kind, mode: bits, device } => {
                done(fs::mknodat(root, path.bytes(), FileType::from_raw_mode(kind.bits), mode(bits), *device))
            }
            Call::Symlink { target, path } => done(fs::symlinkat(target.bytes(), root, path.bytes())),
            Call::Link { from, to, flags } => {
                done(fs::linkat(root, from.bytes(), root, to.bytes(), following(flags)))
            }
            Call::Flink { file, to } => done(fs::linkat(
                fs::CWD,
                in_procfs(self.file(file)?),
                root,
                to.bytes(),
                AtFlags::SYMLINK_FOLLOW,
            )),
            Call::Rename { from, to, flags } => done(fs::renameat_with(
                root,
                from.bytes(),
                root,
                to.bytes(),
                RenameFlags::from_bits_retain(flags.bits),
            )),
            Call::Unlink { path } => done(fs::unlinkat(root, path.bytes(), AtFlags::empty())),
            Call::Rmdir { path } => done(fs::unlinkat(root, path.bytes(), AtFlags::REMOVEDIR)),
            Call::Readlink { path } => {
                Ok(Bytes(fs::readlinkat(root, path.bytes(), [])?.into_bytes()).to_string())
            }
            Call::List { path } => self.list(path),

            Call::Stat { path, flags } => {
                let status = fs::statx(
                    root,
                    path.bytes(),
                    following(flags),
                    StatxFlags::BASIC_STATS | StatxFlags::BTIME,
                )?;
                Ok(format!("{} born {}", describe_status(&status), clock.describe_birth(&status)))
            }
            Call::Access { path, mode } => done(fs::accessat(
                root,
                path.bytes(),
                fs::Access::from_bits_retain(mode.bits),
                AtFlags::empty(),
            )),
            Call::Chmod { path, mode: bits } => {
                done(fs::chmodat(root, path.bytes(), mode(bits), AtFlags::empty()))
            }
            Call::Fchmod { file, mode: bits } => done(fs::fchmod(self.file(file)?, mode(bits))),
            Call::Chown { path, user, group, flags } => done(fs::chownat(
                root,
                path.bytes(),
                id(*user).map(Uid::from_raw),
                id(*group).map(Gid::from_raw),
                following(flags),
            )),
            Call::Fchown { file, user, group } => {
                done(std::os::unix::fs::fchown(self.file(file)?, id(*user), id(*group)))
            }
            Call::Utimens { path, atime, mtime, flags } => {
                fs::utimensat(root, path.bytes(), &times(atime, mtime), following(flags))?;
                stored_atime(
                    atime,
                    clock,
                    fs::statx(root, path.bytes(), following(flags), StatxFlags::ATIME).ok(),
                )
            }
            Call::Futimens { file, atime, mtime } => {
                fs::futimens(self.file(file)?, &times(atime, mtime))?;
                stored_atime(atime, clock, self.status(&Object::File(*file)).ok())
            }

            Call::Setxattr { path, name, value, flags } => done(fs::lsetxattr(
                self.whole(path),
                &name.0[..],
                &value.0,
                XattrFlags::from_bits_retain(flags.bits),
            )),
            Call::Fsetxattr { file, name, value } => {
                done(fs::fsetxattr(self.file(file)?, &name.0[..], &value.0, XattrFlags::empty()))
            }
            Call::SetAcl { path, name, acl } => {
                done(fs::lsetxattr(self.whole(path), &name.0[..], &acl.bytes, XattrFlags::empty()))
            }
            Call::SetCapability { file } => {
                done(fs::fsetxattr(self.file(file)?, "security.capability", &CAPABILITY, XattrFlags::empty()))
            }
            Call::Getxattr { path, name, room } => get_attribute(&self.whole(path), name, room.0),
            Call::Listxattr { path, room } => list_attributes(&self.whole(path), room.0),
            Call::Removexattr { path, name } => done(fs::lremovexattr(self.whole(path), &name.0[..])),

            Call::Umask { mask } => Ok(format!("was {:o}", rustix::process::umask(mode(mask)))),
            Call::Statfs {} => {
                let space = fs::fstatvfs(root)?;
                let ordered = space.f_bavail <= space.f_bfree
                    && space.f_bfree <= space.f_blocks
                    && space.f_ffree <= space.f_files;
                Ok(format!(
                    "longest name {}, figures {}",
                    space.f_namemax,
                    if ordered { "in order" } else { "impossible" }
                ))
            }
            // The player does this one, as no descriptor survives it.
            Call::Remount {} => Err(Errno::BUSY.into()),
        }
    }

    fn open_file(
        &mut self,
        slot: &Slot,
        path: &Inside,
        flags: &Flags,
        more: OFlags,
        mode: Mode,
    ) -> io::Result<String> {
        self.files[slot.0] = None;
        // A device is outside the folder, and a FIFO would wait for its other end.
        if let Ok(status) = fs::statat(&self.root, path.bytes(), AtFlags::empty())
            && !matches!(
                FileType::from_raw_mode(status.st_mode),
                FileType::RegularFile | FileType::Directory | FileType::Socket
            )
        {
            return Ok("not made: a device or FIFO".into());
        }
        let flags = OFlags::from_bits_retain(flags.bits) | more | OFlags::CLOEXEC;
        self.files[slot.0] = Some(fs::openat(&self.root, path.bytes(), flags, mode)?.into());
        Ok("ok".into())
    }

    fn list(&self, path: &Inside) -> io::Result<String> {
        let directory =
            fs::openat(&self.root, path.bytes(), OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?;
        let describe = |entry: fs::DirEntry| {
            format!("{}:{:?}", Bytes(entry.file_name().to_bytes().into()), entry.file_type())
        };
        let mut entries =
            fs::Dir::new(directory)?.map(|entry| entry.map(describe)).collect::<Result<Vec<_>, _>>()?;
        entries.sort();
        Ok(entries.join(" "))
    }
}

fn flock(file: &File, kind: &Flags) -> io::Result<String> {
    let operation = match kind.bits as i32 {
        libc::LOCK_SH => FlockOperation::NonBlockingLockShared,
        libc::LOCK_EX => FlockOperation::NonBlockingLockExclusive,
        _ => FlockOperation::NonBlockingUnlock,
    };
    done(fs::flock(file, operation))
}

/// Takes a lock that belongs to the open file, so that those of one process can conflict.
fn lock_range(file: &File, kind: &Flags, offset: u64, length: u64) -> io::Result<String> {
    let (l_type, l_whence) = (kind.bits as i16, libc::SEEK_SET as i16);
    let lock = libc::flock {
        l_type,
        l_whence,
        l_start: offset as libc::off_t,
        l_len: length as libc::off_t,
        l_pid: 0,
    };
    done(nix::fcntl::fcntl(file, nix::fcntl::FcntlArg::F_OFD_SETLK(&lock)).map(drop))
}

fn get_attribute(path: &Path, name: &Bytes, room: usize) -> io::Result<String> {
    let mut value = vec![0; room];
    let length = fs::lgetxattr(path, &name.0[..], &mut value[..])?;
    Ok(value.get(..length).map_or(format!("needs {length}"), contents::of_bytes))
}

fn list_attributes(path: &Path, room: usize) -> io::Result<String> {
    let mut list = vec![0; room];
    let length = fs::llistxattr(path, &mut list[..])?;
    let Some(list) = list.get(..length) else { return Ok(format!("needs {length}")) };
    let mut names: Vec<_> =
        list.split(|&byte| byte == 0).map(|name| Bytes(name.into()).to_string()).collect();
    names.sort();
    Ok(format!("[{}]", names.join(" ").trim()))
}
