//! Files by path. Each call resolves its path, and keeps a reference to the file while `fs` works on it.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;
use std::{fmt, io};

use nix::unistd::{getegid, geteuid};

use super::Disk;
use crate::fs::archive::snapshot::{self, Replica};
use crate::fs::error::{Error, Result};
use crate::fs::format::FileKind;
use crate::fs::wait::Wait;
use crate::fs::{
    self, Entry, FollowLast, InodeRef, NewFile, Options, RenameMode, SetMetadata, SetTime, User, XattrMode,
};

/// Linux's limit.
const MAX_XATTR_VALUE_BYTES: usize = 64 << 10;

/// A file system in use. Threads may share it.
///
/// Paths start at its root. The caller has the whole disk, so no permission is ever denied; new files
/// belong to this process's user. Errors are those of the system calls. Dropping it unmounts it.
pub struct FileSystem {
    /// Declared before the disk, so that the disk is still locked while this closes.
    mounted: ClosesOnDrop,
    user: User,
    disk: Disk,
}

struct ClosesOnDrop(Arc<fs::FileSystem>);

impl Drop for ClosesOnDrop {
    fn drop(&mut self) {
        // Drop cannot report a failure. `unmount` does.
        self.0.close().ok();
    }
}

/// What is known of a file.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Metadata {
    /// Its type.
    pub kind: FileKind,
    /// Its length in bytes.
    pub size: u64,
    /// The twelve permission bits.
    pub permissions: u16,
    /// Its owner.
    pub uid: u32,
    /// Its group.
    pub gid: u32,
    /// When its contents last changed.
    pub modified: SystemTime,
    /// When it was last read.
    pub accessed: SystemTime,
    /// How many names it has.
    pub links: u32,
    /// Its number, which all its names share.
    pub inode: u64,
}

impl Metadata {
    fn of(
        fs::Metadata { kind, size, permissions, uid, gid, modified, accessed, links, inode, .. }: fs::Metadata,
    ) -> Self {
        Self { kind, size, permissions, uid, gid, modified, accessed, links, inode: inode.0 }
    }
}

impl FileSystem {
    pub(super) fn mount(disk: Disk, options: Options) -> io::Result<Self> {
        let mounted = ClosesOnDrop(fs::FileSystem::mount(disk.0.disk.clone(), options)?);
        let user = User { uid: geteuid().as_raw(), gid: getegid().as_raw(), ..User::ROOT };
        Ok(Self { mounted, user, disk })
    }

    fn fs(&self) -> &fs::FileSystem {
        &self.mounted.0
    }

    fn find(&self, path: &Path) -> Result<Entry> {
        self.fs().resolve(&self.user, self.fs().root(), path.as_os_str().as_bytes(), FollowLast::Yes)
    }

    /// As [`FileSystem::find`], but a symbolic link at the end means itself.
    fn find_itself(&self, path: &Path) -> Result<Entry> {
        self.fs().resolve(&self.user, self.fs().root(), path.as_os_str().as_bytes(), FollowLast::No)
    }

    /// Makes one change, which a snapshot has either whole or not at all.
    fn change<T>(&self, change: impl FnOnce(&fs::FileSystem) -> Result<T>) -> Result<T> {
        let _passing = self.fs().gate().pass(Wait::Allowed)?;
        change(self.fs())
    }

    fn set(&self, path: &Path, set: SetMetadata) -> io::Result<()> {
        self.change(|fs| fs.set_metadata(&self.user, self.find(path)?.reference.inode(), &set))?;
        Ok(())
    }

    /// The directory and the name of a new link of either kind.
    fn find_place_for_link<'p>(&self, path: &'p Path) -> Result<(InodeRef, &'p [u8])> {
        let (parent, name) = self.find_parent(path)?;
        if path.as_os_str().as_bytes().ends_with(b"/") {
            return self.fs().lookup(&self.user, parent.inode(), name).and(Err(Error::Exists));
        }
        Ok((parent, name))
    }

    fn find_parent<'p>(&self, path: &'p Path) -> Result<(InodeRef, &'p [u8])> {
        self.fs().resolve_parent(&self.user, self.fs().root(), path.as_os_str().as_bytes())
    }

    /// Only a directory's name may have a slash after it.
    fn check_slash(&self, path: &Path, named: &Path) -> Result<()> {
        if !path.as_os_str().as_bytes().ends_with(b"/") {
            return Ok(());
        }
        let (parent, name) = self.find_parent(named)?;
        let kind = self.fs().lookup(&self.user, parent.inode(), name)?.metadata.kind;
        if kind == FileKind::Directory { Ok(()) } else { Err(Error::NotADirectory) }
    }

    fn create(&self, path: &Path, kind: FileKind, permissions: u16) -> Result<Entry> {
        let (parent, name) = self.find_parent(path)?;
        if kind != FileKind::Directory && path.as_os_str().as_bytes().ends_with(b"/") {
            return Err(Error::IsADirectory);
        }
        self.change(|fs| fs.create(&self.user, parent.inode(), name, &NewFile::of(kind, permissions)))
    }

    /// A file's whole contents.
    pub fn read(&self, path: impl AsRef<Path>) -> io::Result<Vec<u8>> {
        self.read_at(path, 0, usize::MAX)
    }

    /// `length` bytes from `offset` on, or fewer at the end of the file.
    pub fn read_at(&self, path: impl AsRef<Path>, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        const CHUNK_BYTES: usize = 1 << 20;
        let file = self.find(path.as_ref())?;
        let length = file.metadata.size.saturating_sub(offset).min(length as u64) as usize;
        let mut bytes = Vec::new();
        bytes.try_reserve_exact(length)?;
        loop {
            let wanted = CHUNK_BYTES.min(length - bytes.len());
            let chunk =
                self.fs().read(&self.user, file.reference.inode(), offset + bytes.len() as u64, wanted)?;
            bytes.extend_from_slice(&chunk);
            if chunk.len() < CHUNK_BYTES {
                return Ok(bytes);
            }
        }
    }

    /// Creates or empties a file and writes to it, as [`std::fs::write`] does. This is not atomic.
    pub fn write(&self, path: impl AsRef<Path>, bytes: &[u8]) -> io::Result<()> {
        match self.create(path.as_ref(), FileKind::File, 0o644) {
            Err(Error::Exists) => self.set_size(&path, 0)?,
            created => drop(created?),
        }
        self.write_at(path, 0, bytes)
    }

    /// Writes all of `bytes` at `offset` in a file that exists.
    pub fn write_at(&self, path: impl AsRef<Path>, mut offset: u64, mut bytes: &[u8]) -> io::Result<()> {
        let file = self.find(path.as_ref())?;
        while !bytes.is_empty() {
            let written =
                self.change(|fs| fs.write(&self.user, file.reference.inode(), offset, bytes))?.bytes;
            (offset, bytes) = (offset + written as u64, &bytes[written..]);
        }
        Ok(())
    }

    /// Cuts a file short, or extends it with zeros.
    pub fn set_size(&self, path: impl AsRef<Path>, size: u64) -> io::Result<()> {
        self.set(path.as_ref(), SetMetadata { size: Some(size), ..SetMetadata::default() })
    }

    /// Sets the twelve permission bits, as chmod does.
    pub fn set_permissions(&self, path: impl AsRef<Path>, permissions: u16) -> io::Result<()> {
        self.set(
            path.as_ref(),
            SetMetadata { permissions: Some(permissions & 0o7777), ..SetMetadata::default() },
        )
    }

    /// Sets the owner and the group, as chown does. `None` leaves one as it is.
    pub fn set_owner(&self, path: impl AsRef<Path>, uid: Option<u32>, gid: Option<u32>) -> io::Result<()> {
        let [uid, gid] = [uid, gid].map(|id| id.filter(|&id| id != u32::MAX));
        self.set(path.as_ref(), SetMetadata { uid, gid, drop_set_id: true, ..SetMetadata::default() })
    }

    /// Sets the times of the last read and the last write. `None` leaves one as it is.
    pub fn set_times(
        &self,
        path: impl AsRef<Path>,
        accessed: Option<SystemTime>,
        modified: Option<SystemTime>,
    ) -> io::Result<()> {
        let [accessed, modified] = [accessed, modified].map(|time| time.map(SetTime::To));
        self.set(path.as_ref(), SetMetadata { accessed, modified, ..SetMetadata::default() })
    }

    /// An extended attribute's value, or `None` if the file has none of that name.
    pub fn xattr(&self, path: impl AsRef<Path>, name: impl AsRef<OsStr>) -> io::Result<Option<Vec<u8>>> {
        match self.fs().xattr(
            &self.user,
            self.find(path.as_ref())?.reference.inode(),
            name.as_ref().as_bytes(),
        ) {
            Err(Error::NoAttribute) => Ok(None),
            value => Ok(Some(value?)),
        }
    }

    /// The full names of a file's extended attributes, such as `user.colour`, oldest first.
    pub fn xattr_names(&self, path: impl AsRef<Path>) -> io::Result<Vec<OsString>> {
        let names = self.fs().xattr_names(&self.user, self.find(path.as_ref())?.reference.inode())?;
        Ok(names.into_iter().map(OsString::from_vec).collect())
    }

    /// Adds or replaces an extended attribute. ACLs are among them, as Linux encodes them.
    pub fn set_xattr(&self, path: impl AsRef<Path>, name: impl AsRef<OsStr>, value: &[u8]) -> io::Result<()> {
        self.change_xattr(path.as_ref(), name.as_ref(), Some(value))
    }

    /// Removes an extended attribute.
    pub fn remove_xattr(&self, path: impl AsRef<Path>, name: impl AsRef<OsStr>) -> io::Result<()> {
        self.change_xattr(path.as_ref(), name.as_ref(), None)
    }

    fn change_xattr(&self, path: &Path, name: &OsStr, value: Option<&[u8]>) -> io::Result<()> {
        if value.is_some_and(|value| value.len() > MAX_XATTR_VALUE_BYTES) {
            return Err(io::Error::from_raw_os_error(libc::E2BIG));
        }
        let (file, mode) = (self.find(path)?, XattrMode::CreateOrReplace);
        Ok(self.change(|fs| fs.set_xattr(&self.user, file.reference.inode(), name.as_bytes(), value, mode))?)
    }

    /// Makes `link` a symbolic link to `target`, which need not exist.
    pub fn symlink(&self, target: impl AsRef<Path>, link: impl AsRef<Path>) -> io::Result<()> {
        let (parent, name) = self.find_place_for_link(link.as_ref())?;
        let new = NewFile::symlink(target.as_ref().as_os_str().as_bytes());
        self.change(|fs| fs.create(&self.user, parent.inode(), name, &new))?;
        Ok(())
    }

    /// A symbolic link's target.
    pub fn read_link(&self, path: impl AsRef<Path>) -> io::Result<PathBuf> {
        let target = self.fs().read_link(&self.user, self.find_itself(path.as_ref())?.reference.inode())?;
        Ok(OsString::from_vec(target).into())
    }

    /// Makes `link` another name for `original`, which is not followed if it is a symbolic link.
    pub fn hard_link(&self, original: impl AsRef<Path>, link: impl AsRef<Path>) -> io::Result<()> {
        let file = self.find_itself(original.as_ref())?;
        let (parent, name) = self.find_place_for_link(link.as_ref())?;
        self.change(|fs| fs.link(&self.user, file.reference.inode(), parent.inode(), name))?;
        Ok(())
    }

    /// Creates a directory in one that exists.
    pub fn create_dir(&self, path: impl AsRef<Path>) -> io::Result<()> {
        self.create(path.as_ref(), FileKind::Directory, 0o755)?;
        Ok(())
    }

    /// Removes a name that is not a directory's.
    pub fn remove_file(&self, path: impl AsRef<Path>) -> io::Result<()> {
        self.check_slash(path.as_ref(), path.as_ref())?;
        let (parent, name) = self.find_parent(path.as_ref())?;
        Ok(self.change(|fs| fs.unlink(&self.user, parent.inode(), name))?)
    }

    /// Removes an empty directory.
    pub fn remove_dir(&self, path: impl AsRef<Path>) -> io::Result<()> {
        let (parent, name) = self.find_parent(path.as_ref())?;
        Ok(self.change(|fs| fs.rmdir(&self.user, parent.inode(), name))?)
    }

    /// Moves a name, atomically replacing what has the new one.
    pub fn rename(&self, from: impl AsRef<Path>, to: impl AsRef<Path>) -> io::Result<()> {
        [from.as_ref(), to.as_ref()].iter().try_for_each(|path| self.check_slash(path, from.as_ref()))?;
        let (old_parent, old_name) = self.find_parent(from.as_ref())?;
        let (new_parent, new_name) = self.find_parent(to.as_ref())?;
        let (from, to) = ((old_parent.inode(), old_name), (new_parent.inode(), new_name));
        Ok(self.change(|fs| fs.rename(&self.user, from, to, RenameMode::Replace))?)
    }

    /// The names in a directory, oldest first, without `.` and `..`.
    pub fn list(&self, path: impl AsRef<Path>) -> io::Result<Vec<OsString>> {
        let listing =
            self.fs().list(&self.user, self.find(path.as_ref())?.reference.inode(), 0, usize::MAX)?;
        Ok(listing.into_iter().skip(2).map(|line| OsString::from_vec(line.name)).collect())
    }

    /// Describes a file, following symbolic links.
    pub fn metadata(&self, path: impl AsRef<Path>) -> io::Result<Metadata> {
        Ok(Metadata::of(self.find(path.as_ref())?.metadata))
    }

    /// Describes a file, or a symbolic link itself.
    pub fn symlink_metadata(&self, path: impl AsRef<Path>) -> io::Result<Metadata> {
        Ok(Metadata::of(self.find_itself(path.as_ref())?.metadata))
    }

    /// Makes a file or a directory durable, as fsync does.
    pub fn sync(&self, path: impl AsRef<Path>) -> io::Result<()> {
        Ok(self.fs().fsync(&self.user, self.find(path.as_ref())?.reference.inode())?)
    }

    /// Copies the disk to a new image, as of one moment and with every change so far, which become durable.
    /// Other threads may go on, and see at most a pause.
    pub fn snapshot(&self, image: impl AsRef<Path>) -> io::Result<()> {
        let mut replica = Replica::new(image.as_ref(), false, &())?;
        snapshot::send(self.fs(), &self.disk.0, || Ok(()), &mut replica)?;
        replica.finish()
    }

    /// Makes everything durable, and gives the disk back.
    pub fn unmount(self) -> io::Result<Disk> {
        self.fs().close()?;
        Ok(self.disk)
    }

    /// Stops at once, losing all that has not reached the disk, and gives the disk back.
    pub fn cut_power(self) -> Disk {
        self.fs().abandon();
        self.disk
    }
}

impl fmt::Debug for FileSystem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("FileSystem").field(&self.disk).finish()
    }
}
