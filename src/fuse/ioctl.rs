//! IOCTL: `chattr` and `lsattr`, in both of Linux's spellings, and [`fstrim`](super::trim).
//!
//! From Linux 5.13 the kernel takes these calls itself, checks the caller's ownership and capabilities, and only
//! then sends them on. An earlier kernel sends them unchecked, so there the flags cannot be set.

use fuser::Errno;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::trim::FITRIM;
use super::{Bridge, RequestError, Requester};
use crate::fs::SetMetadata;
use crate::fs::error::{Error, Result};
use crate::fs::format::{InodeFlags, InodeNo};

const GET_FLAGS: u32 = libc::FS_IOC_GETFLAGS as u32;
const SET_FLAGS: u32 = libc::FS_IOC_SETFLAGS as u32;
const GET_GENERATION: u32 = libc::FS_IOC_GETVERSION as u32;
/// The kernel translates the other commands of a 32-bit program, but not this one.
const GET_GENERATION_32: u32 = libc::FS_IOC32_GETVERSION as u32;
const GET_XFLAGS: u32 = libc::_IOR::<FsXattr>(b'X' as u32, 31) as u32;
const SET_XFLAGS: u32 = libc::_IOW::<FsXattr>(b'X' as u32, 32) as u32;

/// `lsattr`'s `e`. Every file has it, as on ext4, since its blocks are found through a tree of extents.
const EXTENTS: u32 = 0x8_0000;
/// The flags by which ext4 describes its own layout. It ignores them in a request, so a copied set is accepted.
const IGNORED: u32 = EXTENTS | 0x1010_1f00;

/// The flags that `struct fsxattr` has too, with their values there.
const XFLAGS: [(InodeFlags, u32); 5] = [
    (InodeFlags::IMMUTABLE, 0x8),
    (InodeFlags::APPEND, 0x10),
    (InodeFlags::SYNC, 0x20),
    (InodeFlags::NO_ATIME, 0x40),
    (InodeFlags::NO_DUMP, 0x80),
];

/// Linux's `struct fsxattr`.
#[derive(Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct FsXattr {
    xflags: u32,
    extent_bytes: u32,
    extents: u32,
    project: u32,
    rest: [u32; 3],
}

fn argument<T: FromBytes>(input: &[u8]) -> Result<T> {
    T::read_from_prefix(input).map(|(value, _)| value).or(Err(Error::Invalid("the argument is too short")))
}

fn to_xflags(flags: InodeFlags) -> u32 {
    XFLAGS.iter().filter(|(flag, _)| flags.contains(*flag)).map(|(_, xflag)| xflag).sum()
}

/// The flags that `asked` stands for. Those that it has no bit for stay as they are.
fn from_xflags(mut flags: InodeFlags, asked: &FsXattr) -> Result<InodeFlags> {
    for (flag, xflag) in XFLAGS {
        flags.set(flag, asked.xflags & xflag != 0);
    }
    if to_xflags(flags) != asked.xflags || asked.project != 0 { Err(Error::Unsupported) } else { Ok(flags) }
}

impl Bridge {
    /// Returns the bytes for the caller. `may_set_flags` says that the kernel checks who sets them.
    pub fn ioctl(
        &self,
        caller: &Requester,
        inode: InodeNo,
        command: u32,
        input: &[u8],
        may_set_flags: bool,
    ) -> Result<Vec<u8>, RequestError> {
        let flags = || self.files.stat(caller, inode).map(|file| file.flags);
        let set = |flags| {
            self.files.set_metadata(
                caller,
                inode,
                &SetMetadata { flags: Some(flags), ..Default::default() },
            )?;
            // The kernel does not expect this request to move the ctime.
            self.drop_attributes(inode);
            Ok(Vec::new())
        };
        match command {
            GET_FLAGS => Ok((flags()?.bits() | EXTENTS).as_bytes().into()),
            GET_GENERATION | GET_GENERATION_32 => {
                Ok(self.files.stat(caller, inode)?.generation.as_bytes().into())
            }
            GET_XFLAGS => Ok(FsXattr { xflags: to_xflags(flags()?), ..FsXattr::default() }.as_bytes().into()),
            SET_FLAGS if may_set_flags => {
                set(InodeFlags::from_bits(argument::<u32>(input)? & !IGNORED).ok_or(Error::Unsupported)?)
            }
            SET_XFLAGS if may_set_flags => set(from_xflags(flags()?, &argument(input)?)?),
            FITRIM => Ok(self.trim(caller, argument(input)?)?),
            _ => Err(RequestError::Protocol(Errno::ENOTTY, "no such ioctl here")),
        }
    }
}
