//! Refusing to open an immutable or append-only file for writing, and telling access(2) so.
//!
//! Limit: the kernel does not know a FUSE file's flags, and checks access without asking. There are two ways in:
//! - OPEN is exact, but costs two requests a file, and once it is declined the kernel never sends it again. So it is
//!   served only if a flag has been set on the disk by the time of the mount's first open.
//! - The kernel fetches expired attributes before each check, and fails the call if that fails. So a protected file's
//!   attributes are never cached, and [`calls`](super::calls) is asked what a GETATTR of it is for.

use std::ffi::{CStr, OsStr};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use fuser::{FileHandle, FopenFlags};

use super::calls::Call;
use crate::fs::Metadata;
use crate::fs::error::{Error, Result};
use crate::fs::format::{FileKind, InodeFlags, InodeNo};
use crate::fuse::{Bridge, Requester};

/// What a check of access is for.
enum Purpose {
    /// With the flags of open(2).
    Open(i32),
    /// access(2) with `W_OK`, of the path at an address.
    AskToWrite {
        directory: i32,
        path: u64,
    },
    Other,
}

impl Purpose {
    fn of(caller: &Requester, call: &Call) -> Result<Self> {
        let [first, second, third, ..] = call.arguments;
        let ask = |directory, path, mode: u64| match mode as i32 & libc::W_OK {
            0 => Self::Other,
            _ => Self::AskToWrite { directory, path },
        };
        Ok(match call.number {
            #[cfg(target_arch = "x86_64")]
            libc::SYS_open => Self::Open(second as i32),
            #[cfg(target_arch = "x86_64")]
            libc::SYS_creat => Self::Open(libc::O_WRONLY),
            #[cfg(target_arch = "x86_64")]
            libc::SYS_access => ask(libc::AT_FDCWD, first, second),
            libc::SYS_openat | libc::SYS_open_by_handle_at => Self::Open(third as i32),
            libc::SYS_openat2 => {
                caller.leave_reader()?;
                let mut flags = [0; 8];
                call.read_memory(third, &mut flags);
                Self::Open(u64::from_ne_bytes(flags) as i32)
            }
            libc::SYS_faccessat | libc::SYS_faccessat2 => ask(first as i32, second, third),
            _ => Self::Other,
        })
    }
}

/// Fails if a file with the chattr flags `set` may not be opened with `flags`.
fn check_open(set: InodeFlags, flags: i32) -> Result<()> {
    let writes = flags & libc::O_ACCMODE != libc::O_RDONLY;
    if writes && set.contains(InodeFlags::IMMUTABLE) {
        Err(Error::Protected("immutable"))
    } else if writes && set.contains(InodeFlags::APPEND) && flags & libc::O_APPEND == 0 {
        Err(Error::Protected("append-only"))
    } else {
        Ok(())
    }
}

/// Whether a check of access to the file can be one that its flags should fail.
pub fn is_guarded(file: &Metadata) -> bool {
    let guards = if file.kind == FileKind::File { InodeFlags::PROTECTING } else { InodeFlags::IMMUTABLE };
    file.flags.intersects(guards)
}

impl Bridge {
    /// OPEN, with the flags of open(2). `None` leaves this and all later opens to the kernel.
    pub fn open(
        &self,
        caller: &Requester,
        inode: InodeNo,
        flags: i32,
    ) -> Result<Option<(FileHandle, FopenFlags)>> {
        if !self.files.kernel_caches_writes() && !self.files.may_have_flags() {
            return Ok(None);
        }
        let set = self.files.stat(caller, inode)?.flags;
        check_open(set, flags)?;
        Ok(Some(self.add_open(inode, set, flags)))
    }

    /// Fails a GETATTR that comes before a check of access which the file's flags should fail.
    pub fn guard(&self, caller: &Requester, file: &Metadata) -> Result<()> {
        let Some(call) = (if is_guarded(file) { caller.call()? } else { None }) else { return Ok(()) };
        match (Purpose::of(caller, &call)?, file.kind) {
            (Purpose::Open(flags), FileKind::File) => check_open(file.flags, flags),
            (Purpose::AskToWrite { directory, path }, kind) if file.flags.contains(InodeFlags::IMMUTABLE) => {
                // The kernel also checks each directory that the path passes through.
                if kind == FileKind::Directory {
                    caller.leave_reader()?;
                    if self.leads_to(&call, directory, path, file.inode) != Some(true) {
                        return Ok(());
                    }
                }
                Err(Error::Protected("immutable"))
            }
            _ => Ok(()),
        }
    }

    /// Whether the path at `address` spells out the way to the directory `inode`, with no `..` and no symbolic link.
    fn leads_to(&self, call: &Call, start: i32, address: u64, inode: InodeNo) -> Option<bool> {
        let mut bytes = [0; libc::PATH_MAX as usize];
        call.read_memory(address, &mut bytes)?;
        let path = OsStr::from_bytes(CStr::from_bytes_until_nul(&bytes).ok()?.to_bytes());
        let path = call.directory(start).unwrap_or_default().join(path);
        let inside = self.files.path_of(inode).ok()?;
        let inside = Path::new(OsStr::from_bytes(inside.strip_prefix(b"/")?));
        Some(self.own_calls.roots().ok()?.iter().any(|root| root.join(inside) == path))
    }
}
