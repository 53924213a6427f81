//! What all connections share: the file system, the settings, and the queue for hashing keys.

use std::sync::{Arc, Weak};

use parking_lot::{Mutex, RwLock};
use rustc_hash::FxHashSet;

use super::identity;
use super::keys::Keys;
use super::lease::Lease;
use super::protocol::refusal::{Outcome, Refusal};
use super::seats::Seats;
use super::users::{ADMINISTRATOR, Table, check_name};
use super::volume::Volume;
use crate::disk::Disk;
use crate::error::{Error, Result};
use crate::format::SuperblockError;
use crate::fs::{self, FileSystem, Format, User};

pub const PORT: u16 = 12356;

#[derive(Clone, Copy, Debug, Default)]
pub struct Settings {
    /// The uid that the name `root` stands for. Uid 0 keeps its rights in any case, as on the mount.
    pub administrator: u32,
    /// Plain `rmdir` acts as `rmdir -r`.
    pub recursive_rmdir: bool,
    /// Connections over TCP are trusted.
    pub trusts_tcp: bool,
}

/// A disk that no mount shares, and that can therefore be formatted.
struct OwnDisk {
    disk: Arc<dyn Disk>,
    options: fs::Options,
    lease: Mutex<Arc<Lease>>,
}

impl OwnDisk {
    /// `None` means that the disk is not formatted.
    fn mount(&self) -> Result<Option<Arc<Volume>>> {
        let lease = Lease::of(self.disk.clone());
        *self.lease.lock() = lease.clone();
        match FileSystem::mount(lease, self.options.clone()) {
            Err(Error::Superblock(SuperblockError::Blank | SuperblockError::Foreign)) => Ok(None),
            mounted => Ok(Some(Volume::new(mounted?))),
        }
    }
}

/// Serves the file protocol, to any number of connections at once.
pub struct Server {
    pub(super) settings: Settings,
    pub(super) keys: Keys,
    pub(super) seats: Seats,
    /// Locked only to be copied, and during a format.
    volume: RwLock<Option<Arc<Volume>>>,
    own_disk: Option<OwnDisk>,
    /// Who is logged in. They stay so across a format, which must not free their uids.
    present: Mutex<Vec<Weak<User>>>,
}

impl Server {
    /// Takes a disk, formatted or not. [`Server::close`] it when done.
    pub fn on_disk(disk: Arc<dyn Disk>, options: fs::Options, settings: Settings) -> Result<Self> {
        let own_disk = OwnDisk { lease: Mutex::new(Lease::of(disk.clone())), disk, options };
        Ok(Self::new(own_disk.mount()?, Some(own_disk), settings))
    }

    /// Shares a file system with the kernel.
    pub fn beside_mount(file_system: Arc<FileSystem>) -> Self {
        Self::new(Some(Volume::new(file_system)), None, Settings::default())
    }

    fn new(volume: Option<Arc<Volume>>, own_disk: Option<OwnDisk>, settings: Settings) -> Self {
        Self {
            settings,
            keys: Keys::default(),
            seats: Seats::default(),
            volume: RwLock::new(volume),
            own_disk,
            present: Mutex::default(),
        }
    }

    pub fn is_formatted(&self) -> bool {
        self.volume().is_some()
    }

    pub fn close(self) -> Result<()> {
        self.volume().map_or(Ok(()), |volume| volume.file_system.close())
    }

    pub(super) fn volume(&self) -> Option<Arc<Volume>> {
        self.volume.read().clone()
    }

    /// Commands under way in the old file system fail. None of them is waited for, since it may be
    /// sending a file to a slow client.
    pub(super) fn format(&self, owner: &User) -> Outcome {
        let mounted = || Refusal::because("the disk is mounted; unmount it before formatting");
        let own = self.own_disk.as_ref().ok_or_else(mounted)?;
        if own.options.read_only {
            return Err(Error::ReadOnly.into());
        }
        let mut volume = self.volume.write();
        if let Some(old) = volume.take() {
            old.file_system.abandon();
        }
        own.lease.lock().end();
        let formatted = fs::format(own.disk.clone(), &Format::owned_by(owner.uid, owner.gid));
        let mounted = own.mount().map(|new| *volume = new);
        Ok(formatted.and(mounted)?)
    }

    /// Gives a user the rights that this server grants them, and counts them as present.
    pub(super) fn admit(&self, user: User) -> Arc<User> {
        let privileged = user.uid == 0 || user.uid == self.settings.administrator;
        let user = Arc::new(User { privileged, ..user });
        let mut present = self.present.lock();
        present.retain(|user| user.strong_count() > 0);
        present.push(Arc::downgrade(&user));
        user
    }

    /// The uids that a new user must not get.
    pub(super) fn reserved_uids(&self) -> FxHashSet<u32> {
        let present = self.present.lock();
        present
            .iter()
            .filter_map(Weak::upgrade)
            .map(|user| user.uid)
            .chain([self.settings.administrator])
            .collect()
    }

    /// A user's name or, failing that, number. Of the host's accounts only the server's own is named.
    pub(super) fn name_of(&self, uid: u32, users: &Table) -> String {
        let is_distinct =
            |name: &String| check_name(name.as_bytes()).is_ok() && users.by_name(name.as_bytes()).is_none();
        match users.by_uid(uid) {
            Some(account) => account.name.clone(),
            None if uid == self.settings.administrator => ADMINISTRATOR.into(),
            None => {
                let own_name = (uid == identity::own().uid).then(|| identity::name_on_host(uid)).flatten();
                own_name.filter(is_distinct).unwrap_or_else(|| uid.to_string())
            }
        }
    }
}
