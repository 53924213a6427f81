//! The host's locks on an image or a device, and on the files beneath a loop device. They end with their process.
//!
//! A disk's bytes get a range lock, which is exclusive for a writer and shared for a reader. The file also gets
//! flock(2), by which scripts know that it is in use. Only a writer of the whole file has that to itself.

use std::fs::{File, TryLockError};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, OFlag, fcntl};

use super::OpenMode;
use crate::disk::Image;
use crate::disk::remote::WHOLE_DISK;
use crate::proc;

/// Ranges are locked this far past their place, since QEMU gives its own meanings to locks on a file's first bytes.
const SHIFT_BYTES: u64 = 1 << 62;

/// Dropping it releases the locks.
pub(super) struct ImageLock {
    /// The file that was named, and then each one that lies beneath it.
    layers: Vec<Layer>,
    /// A device that is open with O_EXCL, which the kernel will not mount.
    reserved: Option<File>,
}

struct Layer {
    file: File,
    bytes: Range<u64>,
}

impl ImageLock {
    /// Locks `bytes` of `file`. Another's lock gives `ResourceBusy`.
    pub fn take(file: &File, bytes: Range<u64>, access: OpenMode) -> io::Result<Self> {
        let named = Layer { file: file.try_clone()?, bytes };
        let layers = std::iter::successors(Some(named), |layer| layer.beneath(access)).collect();
        let mut lock = Self { layers, reserved: None };
        lock.convert(access)?;
        Ok(lock)
    }

    /// The file that holds the disk's bytes in the end.
    pub fn bottom(&self) -> &File {
        &self.layers[self.layers.len() - 1].file
    }

    /// Changes the locks to suit `access`, without a gap. After a failure some may be exclusive.
    pub fn convert(&mut self, access: OpenMode) -> io::Result<()> {
        let writes = access == OpenMode::ReadWrite;
        for layer in &mut self.layers {
            match if writes { layer.exclude() } else { layer.share() } {
                Err(error) if error.kind() != io::ErrorKind::ResourceBusy => without_locks(error, writes)?,
                outcome => outcome?,
            }
        }
        self.reserved = None;
        let Layer { file, bytes } = &self.layers[0];
        if access != OpenMode::Observe && file.metadata()?.file_type().is_block_device() {
            // This fails for a device that the kernel has mounted. Whoever shares a device cannot keep it so.
            let reserved = File::options().read(true).custom_flags(libc::O_EXCL).open(proc::path_of(file))?;
            self.reserved = (writes && *bytes == WHOLE_DISK).then_some(reserved);
        }
        Ok(())
    }
}

/// The host has no locks, as on NFS without its lock service. A reader can harm nobody.
fn without_locks(error: io::Error, writes: bool) -> io::Result<()> {
    if writes {
        let remedy = "use it with `-o ro` or `fsck -n`, or mount the share with local locks (`nolock`)";
        return Err(io::Error::new(error.kind(), format!("the host cannot lock it: {error}; {remedy}")));
    }
    log::warn!("the host cannot lock the image, so nothing keeps a writer away from it: {error}");
    Ok(())
}

impl Layer {
    /// The file behind a loop device, if this process can open it. Otherwise the disk's own claim has to do.
    fn beneath(&self, access: OpenMode) -> Option<Self> {
        let (file, within) = Image::behind_loop(&self.file, access == OpenMode::ReadWrite)?;
        let place = |offset: u64| within.start.saturating_add(offset).min(within.end);
        Some(Self { file, bytes: place(self.bytes.start)..place(self.bytes.end) })
    }

    fn share(&self) -> io::Result<()> {
        self.lock_range(libc::F_RDLCK)?;
        self.file.try_lock_shared().map_err(refusal)
    }

    fn exclude(&mut self) -> io::Result<()> {
        // An exclusive range lock needs a file that is open for writing.
        if OFlag::from_bits_retain(fcntl(&self.file, FcntlArg::F_GETFL)?) & OFlag::O_ACCMODE != OFlag::O_RDWR
        {
            let file = File::options().read(true).write(true).open(proc::path_of(&self.file))?;
            let writable = Self { file, bytes: self.bytes.clone() };
            writable.share()?;
            *self = writable;
        }
        self.lock_range(libc::F_WRLCK)?;
        if self.bytes == WHOLE_DISK { self.file.try_lock() } else { self.file.try_lock_shared() }
            .map_err(refusal)
    }

    fn lock_range(&self, kind: libc::c_int) -> io::Result<()> {
        let [start, end] = [self.bytes.start, self.bytes.end].map(|offset| offset.min(SHIFT_BYTES - 1));
        let range = libc::flock {
            l_type: kind as _,
            l_whence: libc::SEEK_SET as _,
            l_start: (SHIFT_BYTES + start) as _,
            l_len: (end - start) as _,
            l_pid: 0,
        };
        match fcntl(&self.file, FcntlArg::F_OFD_SETLK(&range)) {
            Err(Errno::EAGAIN | Errno::EACCES) => Err(io::ErrorKind::ResourceBusy.into()),
            outcome => Ok(outcome.map(drop)?),
        }
    }
}

fn refusal(error: TryLockError) -> io::Error {
    match error {
        TryLockError::WouldBlock => io::ErrorKind::ResourceBusy.into(),
        TryLockError::Error(error) => error,
    }
}

impl Drop for Layer {
    /// To close the file is not enough while the image has it open too.
    fn drop(&mut self) {
        self.lock_range(libc::F_UNLCK).and(self.file.unlock()).ok();
    }
}
