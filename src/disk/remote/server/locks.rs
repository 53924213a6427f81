//! The locks with which clients shut each other out of a disk, or out of a range of it.
//!
//! An exclusive lock refuses other clients' reads, writes and locks. A shared one refuses their writes and their
//! exclusive locks. A client has at most one.

use std::io::{self, ErrorKind};
use std::ops::Range;

use crate::disk::remote::nbd::{LockKind, LockToken, WHOLE_DISK, info::LOCKED};

pub struct Lock {
    pub client: u64,
    pub peer: String,
    pub token: LockToken,
    pub kind: LockKind,
    pub bytes: Range<u64>,
}

#[derive(Default)]
pub struct Locks(Vec<Lock>);

impl Locks {
    pub fn of(&self, client: u64) -> Option<&Lock> {
        self.0.iter().find(|lock| lock.client == client)
    }

    pub fn with_token(&self, token: &[u8]) -> Option<&Lock> {
        self.0.iter().find(|lock| lock.token == token)
    }

    /// Whether one client has the whole disk to itself.
    pub fn has_sole_writer(&self) -> bool {
        self.0.iter().any(|lock| lock.kind == LockKind::Exclusive && lock.bytes == WHOLE_DISK)
    }

    /// Fails if another client's lock is in the way. A read counts as `Shared`, and a write as `Exclusive`.
    pub fn check(&self, client: u64, bytes: &Range<u64>, kind: LockKind) -> io::Result<()> {
        let conflict = self.0.iter().find(|lock| {
            lock.client != client
                && (lock.kind == LockKind::Exclusive || kind == LockKind::Exclusive)
                && (lock.bytes.start < bytes.end && bytes.start < lock.bytes.end)
        });
        conflict.map_or(Ok(()), |lock| {
            Err(io::Error::new(ErrorKind::ResourceBusy, format!("{LOCKED}: {} holds it", lock.peer)))
        })
    }

    /// Replaces any lock that its client has.
    pub fn insert(&mut self, lock: Lock) {
        self.remove(lock.client);
        self.0.push(lock);
    }

    pub fn remove(&mut self, client: u64) -> Option<Lock> {
        Some(self.0.swap_remove(self.0.iter().position(|lock| lock.client == client)?))
    }
}
