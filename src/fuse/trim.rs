//! FITRIM, the ioctl of `fstrim`.

use nix::unistd::geteuid;
use zerocopy::IntoBytes;

use super::workarounds::procfs::CAP_SYS_ADMIN;
use super::{Bridge, Requester};
use crate::fs::Caller;
use crate::fs::error::{Error, Result};

/// Linux's `struct fstrim_range`: the start, the length and the shortest run worth discarding, all in bytes.
pub type TrimRange = [u64; 3];

pub const FITRIM: u32 = libc::_IOWR::<TrimRange>(b'X' as u32, 121) as u32;

impl Bridge {
    /// Returns the range, with the number of bytes that were discarded in place of its length.
    pub(super) fn trim(&self, caller: &Requester, [start, length, least]: TrimRange) -> Result<Vec<u8>> {
        // ext4 asks for CAP_SYS_ADMIN. An ordinary user who has mounted a disk can write all of it anyway.
        let is_mounter = !geteuid().is_root() && caller.uid() == geteuid().as_raw();
        if !is_mounter && !caller.has(CAP_SYS_ADMIN, None) {
            return Err(Error::NotPermitted);
        }
        caller.leave_reader()?;
        let discarded = self.files.trim(start..start.saturating_add(length), least)?;
        // The reserves are discarded too, but `df` counts them neither as free nor in the disk's size.
        let usage = self.files.usage()?;
        let discarded = discarded.min(usage.free_blocks * u64::from(usage.block_bytes));
        Ok([start, discarded, least].as_bytes().into())
    }
}
