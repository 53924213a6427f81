//! Opening a disk across a network.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Duration;

use super::identify::{Expect, Medium};
use super::lock_owner::LockOwner;
use super::{DriveOptions, OpenMode, signatures};
use crate::disk::remote::{Address, ConnectOptions, Contact, LABEL_BYTES, RemoteDisk};
use crate::fs::format::{SUPERBLOCK_BYTES, Superblock};

const _: () = assert!(SUPERBLOCK_BYTES == LABEL_BYTES, "a reconnect compares the superblock, and no more");

/// Each attempt costs the server a connection and a line in its log.
const PAUSE_WHILE_LOCKED: Duration = Duration::from_millis(50);

/// Connects to the disk at `address`. Also says whether a mount on this machine is using it too.
pub(super) fn open(
    address: &Address,
    access: OpenMode,
    expect: Expect,
    options: &DriveOptions,
    owner: &LockOwner,
) -> io::Result<(Arc<RemoteDisk>, bool)> {
    // A stock NBD server has no lock, so only the announcements of a local daemon show that the disk is in use.
    let live = address.is_nbd() && owner.daemon_stays();
    if live && access != OpenMode::Observe {
        return Err(owner.refusal());
    }
    let route = ConnectOptions { address: address.clone(), exclusive: true, timeout: options.reconnect };
    let mut contact = owner.retry_while_busy(|| {
        Contact::connect(&route).inspect_err(|error| {
            if error.kind() == ErrorKind::ResourceBusy {
                std::thread::sleep(PAUSE_WHILE_LOCKED);
            }
        })
    })?;
    // The handshake has read the first sectors already, and reading them again would move the head.
    let read_at = |offset: u64, buffer: &mut [u8]| match contact.start().get(..buffer.len()) {
        Some(mut start) if offset == 0 => io::Read::read_exact(&mut start, buffer),
        _ => contact.read_at(offset, buffer),
    };
    let (total_bytes, served) = (contact.total_bytes(), contact.geometry());
    let medium = Medium { total_bytes, served, next_data: None, read_at: &read_at };
    let geometry = medium.identify(expect, access)?;
    if let Expect::Blank { force: true, .. } = expect {
        contact.check_fit(geometry, true)?;
        signatures::erase(&medium, geometry, |offset, zeros| contact.write_at(offset, zeros))?;
        contact.flush()?;
    }
    let uuid = |start: &[u8]| Some(Superblock::parse(start).ok()?.uuid);
    Ok((Arc::new(RemoteDisk::new(contact, geometry, access == OpenMode::ReadWrite, uuid)?), live))
}
