//! Opening, locking and making images. The lock is flock(2), so it ends with the last user of the file.

use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, FileTypeExt, OpenOptionsExt};
use std::path::Path;

use nix::errno::Errno;
use nix::unistd::{Whence, lseek, syncfs};

use super::identify::{Expect, Medium};
use super::lock_owner::LockOwner;
use super::{OpenMode, invalid, prefixed, signatures};
use crate::disk::{Geometry, Image};

/// Opens the image at `path`, or makes it. Also says whether it is being observed without a lock.
pub fn open(path: &Path, access: OpenMode, expect: Expect, owner: &LockOwner) -> io::Result<(Image, bool)> {
    let (mut file, is_new) = match (open_existing(path, access, owner), expect.new_geometry()) {
        (Err(error), Some(geometry)) if error.kind() == io::ErrorKind::NotFound => {
            // A bad geometry must not leave an empty file behind.
            geometry?;
            let mut options = OpenOptions::new();
            (options.read(true).write(true).create(true).truncate(false).mode(0o600).open(path)?, true)
        }
        (Err(error), None) if error.kind() == io::ErrorKind::NotFound => {
            return Err(io::Error::new(error.kind(), "no such image; `platterfs mkfs` makes one"));
        }
        (opened, _) => (opened?, false),
    };
    let live = match owner.retry_while_busy(|| lock(&file, access)) {
        Err(error) if error.kind() == io::ErrorKind::ResourceBusy && access == OpenMode::Observe => true,
        Err(error) => return Err(error),
        Ok(()) => false,
    };
    let total_bytes = file.seek(SeekFrom::End(0))?;
    let geometry = match expect.new_geometry().filter(|_| total_bytes == 0) {
        Some(geometry) => geometry?,
        None => identify(&file, total_bytes, access, expect)?,
    };
    if geometry.total_bytes() > total_bytes {
        extend(&file, path, geometry.total_bytes(), is_new)?;
    }
    Ok((Image::new(file, geometry)?, live))
}

fn open_existing(path: &Path, access: OpenMode, owner: &LockOwner) -> io::Result<File> {
    let kind = fs::metadata(path)?.file_type();
    if !kind.is_file() && !kind.is_block_device() {
        let what = if kind.is_dir() { "a directory" } else { "a special file" };
        return Err(invalid(format!("it is {what}; a disk is an image file or a block device")));
    }
    // With O_EXCL the kernel refuses a device that it has mounted itself.
    let flags = if kind.is_block_device() && access != OpenMode::Observe { libc::O_EXCL } else { 0 };
    let open = |writes| {
        let file = OpenOptions::new().read(true).write(writes).custom_flags(flags).open(path)?;
        if writes { Image::check_writable(&file).map(|()| file) } else { Ok(file) }
    };
    owner.retry_while_busy(|| open(access == OpenMode::ReadWrite)).map_err(|error| match error.kind() {
        io::ErrorKind::PermissionDenied | io::ErrorKind::ReadOnlyFilesystem if open(false).is_ok() => {
            let remedy = "make it writable, or use it with `-o ro` or `fsck -n`";
            io::Error::new(error.kind(), format!("it is write-protected: {error}; {remedy}"))
        }
        _ => error,
    })
}

fn lock(file: &File, access: OpenMode) -> io::Result<()> {
    let locked = match if access == OpenMode::Observe { file.try_lock_shared() } else { file.try_lock() } {
        // NFS grants an exclusive lock only to a writable descriptor. A shared one keeps writers out as well.
        Err(TryLockError::Error(error)) if error.raw_os_error() == Some(libc::EBADF) => {
            file.try_lock_shared()
        }
        locked => locked,
    };
    match locked {
        Ok(()) => Ok(()),
        Err(TryLockError::WouldBlock) => Err(io::ErrorKind::ResourceBusy.into()),
        // The host has no locks, as on NFS without its lock service. A reader can harm nobody.
        Err(TryLockError::Error(error)) if access != OpenMode::ReadWrite => {
            log::warn!("the host cannot lock the image, so nothing keeps a writer away from it: {error}");
            Ok(())
        }
        Err(TryLockError::Error(error)) => {
            let remedy = "use it with `-o ro` or `fsck -n`, or mount the share with local locks (`nolock`)";
            Err(io::Error::new(error.kind(), format!("the host cannot lock it: {error}; {remedy}")))
        }
    }
}

fn identify(file: &File, total_bytes: u64, access: OpenMode, expect: Expect) -> io::Result<Geometry> {
    let next_data = |offset: u64| match lseek(file, offset as i64, Whence::SeekData) {
        // Only a hole follows `offset`.
        Err(Errno::ENXIO) => total_bytes,
        found => found.map_or(offset, |data| data as u64),
    };
    let next_data = file.metadata()?.is_file().then_some(&next_data as &dyn Fn(u64) -> u64);
    let read_at = &|offset, buffer: &mut [u8]| file.read_exact_at(buffer, offset);
    let medium = Medium { total_bytes, served: None, next_data, read_at };
    let geometry = medium.identify(expect, access)?;
    if let Expect::Blank { force: true, .. } = expect {
        signatures::erase(&medium, geometry, |offset, zeros| file.write_all_at(zeros, offset))?;
    }
    Ok(geometry)
}

/// Makes a file longer, so that its size and its name outlast a crash of the host.
fn extend(file: &File, path: &Path, size_bytes: u64, is_new: bool) -> io::Result<()> {
    if let Err(error) = file.set_len(size_bytes) {
        if is_new {
            fs::remove_file(path)?;
        }
        return Err(prefixed(format!("the host refuses a file of {size_bytes} bytes"), error));
    }
    file.sync_all()?;
    let cannot_sync =
        |error: &io::Error| matches!(error.kind(), io::ErrorKind::InvalidInput | io::ErrorKind::Unsupported);
    match path.canonicalize()?.parent().map(File::open) {
        // The shared folders of virtual machines have no fsync for a directory.
        Some(Ok(directory)) => directory
            .sync_all()
            .or_else(|error| if cannot_sync(&error) { Ok(syncfs(file)?) } else { Err(error) }),
        // A directory that may be written but not read cannot be opened to be synced alone.
        _ => Ok(syncfs(file)?),
    }
}
