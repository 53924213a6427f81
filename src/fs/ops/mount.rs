//! Mounting and unmounting: the options, recovery, and the clean and the abrupt end.

use std::io::ErrorKind;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::FileSystem;
use crate::disk::{Content, Disk, Sector, Tag};
use crate::fs::cache::{Cache, CacheCounts, CachePolicy};
use crate::fs::error::{Error, Result};
use crate::fs::format::{FileKind, Superblock};
use crate::fs::journal::Journal;
use crate::fs::store::Volume;

pub(super) const MAX_COMMIT_INTERVAL: Duration = Duration::from_secs(365 * 24 * 3600);

/// When reading a file sets its access time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum AccessTimes {
    Never,
    /// If the file changed since, or a day has passed.
    #[default]
    Relative,
    Always,
}

/// How a file system is to run.
#[derive(Clone, Debug)]
pub struct Options {
    pub read_only: bool,
    /// The budget for blocks in memory, changed ones included unless it is under 64 blocks.
    pub cache_bytes: u64,
    pub cache_policy: CachePolicy,
    /// The most that one miss reads, or `None` to suit the disk.
    pub read_ahead_bytes: Option<u64>,
    /// How long a change may wait to become durable without an fsync.
    pub commit_interval: Duration,
    /// Commit nothing until it is synced, or memory or the journal is full. It says when data is written, never how.
    pub volatile: bool,
    /// Make each change durable before it returns.
    pub synchronous: bool,
    /// Give freed blocks back to the disk, once their freeing is durable.
    pub discard: bool,
    /// `-o writeback`: the kernel keeps regular files' sizes and times, and sends writes as dirty pages.
    pub kernel_caches_writes: bool,
    pub access_times: AccessTimes,
    pub directory_access_times: bool,
    /// Whether other threads do the work that no caller waits for. Without them there is no timer, so the same calls
    /// always make the same requests. It too says when data is written, never how.
    pub background_work: bool,
    pub clock: fn() -> SystemTime,
    /// The mount's nonce, which also seeds the inodes' generations. Random if `None`.
    pub nonce: Option<u64>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            read_only: false,
            cache_bytes: 64 << 20,
            cache_policy: CachePolicy::default(),
            read_ahead_bytes: None,
            commit_interval: Duration::from_secs(5),
            volatile: false,
            synchronous: false,
            discard: false,
            kernel_caches_writes: false,
            access_times: AccessTimes::default(),
            directory_access_times: true,
            background_work: true,
            clock: SystemTime::now,
            nonce: None,
        }
    }
}

fn read_superblock(disk: &dyn Disk, read_only: bool) -> Result<Superblock> {
    let read = |offset: u64| -> Result<Superblock> {
        let mut sector = vec![0; disk.geometry().sector_bytes()];
        disk.read(Sector(offset / sector.len() as u64), &mut sector, Tag::of(Content::Superblock))?;
        Ok(Superblock::parse(&sector)?)
    };
    let superblock = match read(0) {
        // No repair helps a first sector that stays unreadable, so a backup lets the files be read out.
        Err(error @ Error::Disk(_)) if read_only => {
            let backups = Superblock::backup_offsets(disk.geometry().total_bytes());
            backups.into_iter().find_map(|offset| read(offset).ok()).ok_or(error)?
        }
        primary => primary?,
    };
    if superblock.layout.geometry() != disk.geometry() {
        return Err(Error::Invalid("the disk's geometry is not the one that it was formatted with"));
    }
    Ok(superblock)
}

impl FileSystem {
    /// Opens the file system on `disk`, and recovers it if it was not closed.
    pub fn mount(disk: Arc<dyn Disk>, options: Options) -> Result<Arc<Self>> {
        let superblock = read_superblock(&*disk, options.read_only)?;
        Self::mount_as(disk, superblock, options)
    }

    /// As [`FileSystem::mount`], with a superblock that was found another way.
    pub fn mount_as(
        disk: Arc<dyn Disk>,
        mut superblock: Superblock,
        mut options: Options,
    ) -> Result<Arc<Self>> {
        if !options.read_only {
            superblock.check_writable()?;
        }
        // A read-only mount needs one too, in case it is remounted.
        superblock.nonce = options.nonce.unwrap_or_else(|| uuid::Uuid::new_v4().as_u64_pair().1);
        options.commit_interval = options.commit_interval.min(MAX_COMMIT_INTERVAL);
        let cache = Cache::new(disk, &superblock, options.cache_bytes, options.cache_policy)
            .with_read_ahead(options.read_ahead_bytes);
        if let (bytes @ 1.., block_bytes) = (options.cache_bytes, superblock.layout.block_size() as u64)
            && bytes < block_bytes
        {
            log::warn!("cache={bytes} counts bytes, so the cache holds one block; a block has {block_bytes}");
        }
        let volume = Volume::new(Journal::open(cache, superblock, options.read_only)?);
        volume.journal.remember_freed(options.discard);
        let file_system = Arc::new_cyclic(|this| Self {
            gate: Default::default(),
            this: this.clone(),
            volume,
            remounted: options.clone().into(),
            options,
            references: Default::default(),
            reclaiming: Default::default(),
            active: Default::default(),
            background: Default::default(),
            observers: Default::default(),
            interceptor: Default::default(),
            probe: Default::default(),
            kernel: Default::default(),
            last_name_found: Default::default(),
        });
        file_system
            .volume
            .transact(|store| store.named_file(superblock.layout.root(), FileKind::Directory))?;
        if !file_system.options.read_only {
            match file_system.journal().start().and_then(|()| file_system.recover_orphans()) {
                Ok(()) => {}
                // Another client has the disk, so what is read from it may be changing.
                Err(Error::Disk(error)) if error.kind() == ErrorKind::PermissionDenied => {
                    return Err(Error::Disk(error));
                }
                // The journal was replayed in memory, so all that was fsynced can still be read out.
                Err(error) => file_system.journal().stay_read_only(&error),
            }
            if file_system.options.background_work {
                file_system.background.start(Arc::downgrade(&file_system))?;
            }
        }
        Ok(file_system)
    }

    /// Sends committed blocks to their homes, where a fault that is aimed at them can reach them.
    pub fn checkpoint(&self) -> Result<()> {
        self.journal().checkpoint_now()
    }

    /// Drops every reference, makes everything durable and marks the disk clean. No change is possible afterwards.
    pub fn close(&self) -> Result<()> {
        self.background.stop();
        self.references.lock().release_all();
        let synced = self.sync();
        for active in self.active.all().iter().filter(|active| active.has_waiting_pages()) {
            log::error!("stores through a mapping of inode {} are lost: {}", active.inode, Error::NoSpace);
        }
        self.finish_discarding();
        self.journal().close().and(synced)
    }

    /// Stops writing at once, as a killed process would. What was not committed is lost.
    pub fn abandon(&self) {
        self.journal().stop(std::io::Error::other("the power was cut").into());
        self.background.stop();
    }

    /// Whether changes are refused: by option, or since a failure.
    pub fn is_read_only(&self) -> bool {
        self.journal().check_writable().is_err()
    }

    pub fn kernel_caches_writes(&self) -> bool {
        self.options.kernel_caches_writes
    }

    pub fn cache_counts(&self) -> CacheCounts {
        self.journal().cache().counts()
    }

    /// How many journal records this mount has written.
    pub fn commits(&self) -> u64 {
        self.journal().records_written()
    }
}
