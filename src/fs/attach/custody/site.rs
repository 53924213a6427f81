//! The first bytes of a medium, read and written so that its other users see the same.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

use nix::fcntl::{PosixFadviseAdvice::POSIX_FADV_DONTNEED, posix_fadvise};
use nix::sys::statfs::fstatfs;
use zerocopy::IntoBytes;

use super::claim::{Claim, digest};
use crate::disk::remote::NOTICE_BYTES;
use crate::disk::{Content, Disk, Sector, Tag};
use crate::fs::format::{SUPERBLOCK_BYTES, Superblock};

/// The file systems whose files are never another name for a disk, as those of FUSE and NFS can be: ext2 to ext4,
/// XFS, Btrfs, tmpfs, F2FS, ZFS, bcachefs and overlayfs.
const PLAIN_HOSTS: [u32; 8] =
    [0xef53, 0x5846_5342, 0x9123_683e, 0x0102_1994, 0xf2f5_2010, 0x2fc1_2fc1, 0xca45_1a4e, 0x794c_7630];
/// The host drops no cached page that reaches beyond the range that it is given.
const LARGEST_PAGE_BYTES: u64 = 2 << 20;

/// Where a disk's claim lies.
pub struct Site {
    disk: Arc<dyn Disk>,
    /// See [`super::claim::Name::file`].
    pub file_id: u64,
    way: Way,
}

enum Way {
    /// A file whose every user shares one cache.
    Plain(File),
    /// A device or a shared folder, of which the host has a cache of its own, and where the disk starts in it.
    Cached(File, u64),
    Network,
}

/// The sectors that hold the superblock and the claim.
pub struct Head(Vec<u8>);

impl Head {
    pub fn claim(&self) -> Option<Claim> {
        Claim::find(&self.0)
    }

    pub fn superblock(&self) -> &[u8] {
        &self.0[..SUPERBLOCK_BYTES]
    }

    /// See [`super::claim::Name::family`].
    pub fn family(&self) -> Option<u64> {
        family_of(&self.0)
    }
}

pub fn family_of(start: &[u8]) -> Option<u64> {
    Superblock::parse(start).ok().map(|superblock| digest(superblock.uuid.as_u128()))
}

/// Where the claim lies in `length_bytes` from `offset`, if it does. No sector ends inside it.
pub fn claim_within(offset: u64, length_bytes: usize) -> Option<Range<usize>> {
    let start = NOTICE_BYTES.start.checked_sub(offset)? as usize;
    Some(start..start + size_of::<Claim>()).filter(|place| place.end <= length_bytes)
}

/// A copy is born later than its original. The time outlasts a reboot, and an overlay shows the same as its layer.
fn identity_of(file: &File) -> io::Result<Option<u64>> {
    let metadata = file.metadata()?;
    let is_plain = metadata.is_file() && PLAIN_HOSTS.contains(&(fstatfs(file)?.filesystem_type().0 as u32));
    Ok(is_plain.then(|| metadata.created().map_or(metadata.ino(), digest)))
}

impl Site {
    /// `disk` starts at `offset` in `file`, and `bottom` is the file whose lock this process has.
    pub fn in_file(disk: Arc<dyn Disk>, file: &File, offset: u64, bottom: &File) -> io::Result<Self> {
        let way = match identity_of(file)? {
            Some(_) => Way::Plain(file.try_clone()?),
            None => Way::Cached(file.try_clone()?, offset),
        };
        Ok(Self { disk, file_id: identity_of(bottom)?.unwrap_or(0), way })
    }

    pub fn on_network(disk: Arc<dyn Disk>) -> Self {
        Self { disk, file_id: 0, way: Way::Network }
    }

    /// The file, if the host can tell when anyone reads it.
    pub fn plain_file(&self) -> Option<&File> {
        if let Way::Plain(file) = &self.way { Some(file) } else { None }
    }

    /// Makes the next reads show what the disk's last writer left.
    pub fn forget_cache(&self) {
        self.forget(0, 0);
    }

    fn forget(&self, start: u64, length_bytes: u64) {
        if let Way::Cached(file, _) = &self.way {
            posix_fadvise(file, start as _, length_bytes as _, POSIX_FADV_DONTNEED).ok();
        }
    }

    pub fn read(&self) -> io::Result<Head> {
        if let Way::Cached(_, offset) = self.way {
            self.forget(offset - offset % LARGEST_PAGE_BYTES, LARGEST_PAGE_BYTES + NOTICE_BYTES.end);
        }
        let mut bytes =
            vec![0; (NOTICE_BYTES.end as usize).next_multiple_of(self.disk.geometry().sector_bytes())];
        self.disk.read(Sector(0), &mut bytes, Tag::of(Content::Superblock))?;
        Ok(Head(bytes))
    }

    /// Writes or erases the claim. The rest of its sector comes from `head`, which has just been read.
    pub fn write(&self, Head(mut bytes): Head, claim: Option<&Claim>) -> io::Result<()> {
        let place = &mut bytes[NOTICE_BYTES.start as usize..NOTICE_BYTES.end as usize];
        match claim {
            Some(claim) => place.copy_from_slice(claim.as_bytes()),
            None => place.fill(0),
        }
        let sector_bytes = self.disk.geometry().sector_bytes();
        let index = NOTICE_BYTES.start as usize / sector_bytes;
        let (sector, bytes) = (Sector(index as u64), &bytes[index * sector_bytes..]);
        // If a server refuses a write of data, that fails no flush of the file system's.
        self.disk.write(sector, bytes, Tag::of(Content::Data))?;
        self.disk.confirm(sector, bytes.len())
    }

    /// Gets what was written past any cache. A claim need not be durable, so a plain file needs nothing.
    pub fn publish(&self) -> io::Result<()> {
        if self.plain_file().is_some() { Ok(()) } else { self.disk.flush() }
    }
}
