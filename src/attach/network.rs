//! Opening a disk across a network.

use std::io;
use std::sync::Arc;

use super::holder::Holder;
use super::identify::Expect;
use super::{Access, DriveOptions};
use crate::disk::Disk;

/// Connects to the disk at `address`. Also says whether a mount on this machine is using it too.
pub(super) fn open(
    address: &str,
    access: Access,
    expect: Expect,
    options: &DriveOptions,
    holder: &Holder,
) -> io::Result<(Arc<dyn Disk>, bool)> {
    // A stock NBD server lets everyone in, so its refusal cannot be what makes us wait.
    let live = address.starts_with("nbd://") && holder.outwait_daemon();
    // To come: remote::connect, choosing the geometry with `Medium { next_data: None, .. }.identify(expect, access)`.
    let _ = (access, expect, options);
    let disk = holder.outwait(|| Err(io::Error::other("disks across a network are not built yet")))?;
    Ok((disk, live))
}
