//! What all connections share: the file system, the settings, and the queue for hashing keys.

use std::sync::{Arc, Weak};

use parking_lot::{Mutex, RwLock};
use rustc_hash::FxHashSet;

use super::fence::Fence;
use super::identity;
use super::keys::Keys;
use super::protocol::refusal::{Outcome, Refusal};
use super::quota::ConnectionQuota;
use super::users::{ADMINISTRATOR, UserTable, check_name};
use super::volume::ServedFs;
use crate::disk::Disk;
use crate::fs::error::{Error, Result};
use crate::fs::format::SuperblockError;
use crate::fs::stats::StatsMeter;
use crate::fs::{self, FileSystem, Format, SetMetadata, User};

pub const PORT: u16 = 12356;

#[derive(Clone, Copy, Debug, Default)]
pub struct Settings {
    /// The uid that the name `root` stands for. Uid 0 keeps its rights in any case, as on the mount.
    pub administrator: u32,
    /// Plain `rmdir` acts as `rmdir -r`.
    pub recursive_rmdir: bool,
    /// The prompt is sent on connecting and after each reply.
    pub prompts: bool,
    /// A user starts in the directory where their last connection ended.
    pub resumes: bool,
    /// The permissions that `f` gives `/`, if not those that mkfs gives it.
    pub root_mode: Option<u16>,
}

/// A disk that no mount shares, and that can therefore be formatted.
struct OwnDisk {
    disk: Arc<dyn Disk>,
    options: fs::Options,
    fence: Mutex<Arc<Fence>>,
}

impl OwnDisk {
    /// `None` means that the disk is not formatted.
    fn mount(&self) -> Result<Option<Arc<ServedFs>>> {
        let fence = Fence::of(self.disk.clone());
        *self.fence.lock() = fence.clone();
        match FileSystem::mount(fence, self.options.clone()) {
            Err(Error::Superblock(SuperblockError::Blank | SuperblockError::Foreign)) => Ok(None),
            mounted => Ok(Some(ServedFs::new(mounted?))),
        }
    }
}

/// Serves the file protocol, to any number of connections at once.
pub struct Server {
    pub(super) settings: Settings,
    pub(super) meter: Arc<StatsMeter>,
    pub(super) keys: Keys,
    pub(super) quota: ConnectionQuota,
    /// Locked only to be copied, and during a format.
    volume: RwLock<Option<Arc<ServedFs>>>,
    own_disk: Option<OwnDisk>,
    /// The users who are logged in. A format does not log them out, so their uids must not be reused.
    present: Mutex<Vec<Weak<User>>>,
}

impl Server {
    /// Takes a disk, formatted or not. [`Server::close`] it when done.
    pub fn on_disk(
        disk: Arc<dyn Disk>,
        meter: Arc<StatsMeter>,
        options: fs::Options,
        settings: Settings,
    ) -> Result<Self> {
        let own_disk = OwnDisk { fence: Mutex::new(Fence::of(disk.clone())), disk, options };
        Ok(Self::new(own_disk.mount()?, Some(own_disk), meter, settings))
    }

    /// Shares a file system with the kernel.
    pub fn beside_mount(file_system: Arc<FileSystem>, meter: Arc<StatsMeter>) -> Self {
        Self::new(Some(ServedFs::new(file_system)), None, meter, Settings::default())
    }

    fn new(
        volume: Option<Arc<ServedFs>>,
        own_disk: Option<OwnDisk>,
        meter: Arc<StatsMeter>,
        settings: Settings,
    ) -> Self {
        let (keys, quota, present) = Default::default();
        Self { settings, meter, keys, quota, volume: RwLock::new(volume), own_disk, present }
    }

    pub fn is_formatted(&self) -> bool {
        self.volume().is_some()
    }

    /// Whether the disk is known to have no user who could log in by name.
    pub fn lacks_users(&self) -> bool {
        self.volume().is_none_or(|volume| volume.users().is_ok_and(|users| users.accounts.is_empty()))
    }

    pub fn close(self) -> Result<()> {
        self.volume().map_or(Ok(()), |volume| volume.file_system.close())
    }

    pub(super) fn volume(&self) -> Option<Arc<ServedFs>> {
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
        // From here on, no write of the old file system reaches the disk.
        own.fence.lock().close();
        let formatted = fs::format(own.disk.clone(), &Format::owned_by(owner.uid, owner.gid));
        // Mount even if the format failed, since the disk may still hold a file system.
        self.meter.restart();
        let mounted = own.mount().map(|new| *volume = new);
        formatted.and(mounted)?;
        if let (Some(new), Some(permissions)) = (&*volume, self.settings.root_mode) {
            let (file_system, root) = (&new.file_system, new.file_system.root());
            let mode = SetMetadata { permissions: Some(permissions), ..SetMetadata::default() };
            file_system.set_metadata(&User::ROOT, root, &mode)?;
            file_system.fsync(&User::ROOT, root)?;
        }
        Ok(())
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
        let uids = present.iter().filter_map(Weak::upgrade).map(|user| user.uid);
        uids.chain([self.settings.administrator]).collect()
    }

    /// A user's name or, failing that, number. Of the host's accounts only the server's own is named.
    pub(super) fn name_of(&self, uid: u32, users: &UserTable) -> String {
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
