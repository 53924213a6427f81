//! Opening a disk across a network.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Duration;

use super::custody::{Guarded, Site};
use super::identify::{Expect, Medium};
use super::source::Source;
use super::{DriveOptions, OpenMode, Request, signatures};
use crate::disk::Disk;
use crate::disk::remote::{Address, Contact, LABEL_BYTES, LockKind, RemoteDisk, Route};
use crate::fs::format::{SUPERBLOCK_BYTES, Superblock};

const _: () = assert!(SUPERBLOCK_BYTES == LABEL_BYTES, "a reconnect compares the superblock, and no more");

/// Each attempt costs the server a connection and a line in its log.
const PAUSE_WHILE_BUSY: Duration = Duration::from_millis(50);

/// Connects to the disk at `address`.
pub(super) fn open(
    address: &Address,
    request: Request,
    options: &DriveOptions,
) -> io::Result<Guarded<Source>> {
    connect(address, request, options).inspect_err(|error| {
        if error.kind() == ErrorKind::ResourceBusy {
            std::thread::sleep(PAUSE_WHILE_BUSY);
        }
    })
}

fn connect(address: &Address, request: Request, options: &DriveOptions) -> io::Result<Guarded<Source>> {
    let (Request { access, expect, span, .. }, writes) = (request, request.access == OpenMode::ReadWrite);
    let lock = Some(if writes { LockKind::Exclusive } else { LockKind::Shared });
    let route = Route { address: address.clone(), lock, bytes: span.bytes(), timeout: options.reconnect };
    let contact = Contact::reach(&route)?;
    // The handshake has read the first sectors already, and reading them again would move the head.
    let read_at = |offset: u64, buffer: &mut [u8]| match contact.start().get(..buffer.len()) {
        Some(mut start) if offset == 0 => io::Read::read_exact(&mut start, buffer),
        _ => contact.read_at(offset, buffer),
    };
    let (total_bytes, served) = (contact.total_bytes(), contact.geometry());
    if total_bytes == 0 && !span.is_whole() {
        return Err(span.past_the_end());
    }
    let medium = Medium { total_bytes, served, is_resizable: false, next_data: None, read_at: &read_at };
    let geometry = medium.identify(expect, access)?;
    let erases = matches!(expect, Expect::Blank { erases: true, .. });
    let remains = if erases { signatures::remains(&medium, geometry) } else { Vec::new() };
    // Our own server has custody of its image, beneath its drive.
    let needs_custody = !(contact.is_locked() && span.is_whole());
    let uuid = |start: &[u8]| Some(Superblock::parse(start).ok()?.uuid);
    let disk = Arc::new(RemoteDisk::new(contact, geometry, writes, uuid)?);
    let take_custody = || match needs_custody {
        true => request.take_custody(Site::on_network(disk.impatient())),
        false => Ok(None),
    };
    if erases {
        drop(take_custody()?);
        signatures::erase(remains, |offset, zeros| disk.write_at(offset, zeros))?;
        disk.flush()?;
    }
    Ok(Guarded { custody: take_custody()?, disk: disk.clone(), lock: Source::Server(disk) })
}
