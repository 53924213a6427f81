//! A mount's life: making it, the threads that read its requests, and its end.

use std::os::fd::AsFd;
use std::path::Path;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};
use std::{fs, io, thread};

use fuser::Session;

use super::bridge::{Bridge, FuseDevice, Numbering};
use super::connect::{Connection, KernelOptions, connect};
use super::dispatch::Dispatcher;
use super::requests::Requests;
use super::workarounds::mapped::PageCache;
use super::workarounds::size::OwnCalls;
use super::workarounds::syncs::{SyncRoute, Syncs};
use crate::fs::FileSystem;
use crate::fuse::control_socket::MountPoint;

/// The largest request. The kernel's default is an eighth of that.
const READ_AHEAD_KIB: u32 = 1024;

/// A mount that is being served. Dropping it is [`Mounted::stop`]. The file system is the caller's to close.
pub struct Mounted {
    point: MountPoint,
    connection: Arc<FuseDevice>,
    dispatcher: Dispatcher,
    hears_syncs: bool,
    /// Set when the last reader has ended.
    ended: Arc<OnceLock<()>>,
}

/// Mounts `files` on `place`, a directory or a [given device](super::given_device). Returns once it is usable.
pub fn mount(files: Arc<FileSystem>, place: &Path, options: &KernelOptions) -> io::Result<Mounted> {
    let syncs = Syncs::new(options.syncs_unless.clone());
    let (dispatcher, numbering) = (Dispatcher::new()?, Numbering { root: files.root() });
    let requests = Requests {
        dispatcher: dispatcher.clone(),
        numbering,
        syncs: Arc::clone(&syncs),
        may_set_flags: false,
        caches_writes: files.kernel_caches_writes(),
        allows_idmap: options.allows_idmap,
    };
    let Connection { session, point, sync_route } =
        connect(requests, place, options, dispatcher.reader_count())?;
    let connection = Arc::new(FuseDevice {
        device: session.as_fd().try_clone_to_owned()?,
        shells: 0.into(),
        ends_with_destroy: sync_route == Some(SyncRoute::BlockDevice),
    });
    let bridge = Arc::new(Bridge {
        page_cache: PageCache::new(!files.is_read_only()),
        listings: Default::default(),
        writers: Default::default(),
        owner: options.owner,
        files,
        numbering,
        notifier: session.notifier(),
        connection: Arc::clone(&connection),
        own_calls: OwnCalls::through(point.clone()),
        trace: options.trace.clone(),
        has_untold_size: false.into(),
        has_refused_write: false.into(),
    });
    let observer = Arc::downgrade(&bridge);
    bridge.files.observe(Box::new(move |caller, change| {
        observer.upgrade().inspect(|bridge| bridge.observe(caller, change));
    }));
    bridge.files.set_kernel(Arc::<Bridge>::downgrade(&bridge));
    dispatcher.open(bridge);
    let bdi = point.device.clone() + if sync_route == Some(SyncRoute::BlockDevice) { "-fuseblk" } else { "" };
    // Only root may write this. Other users' mounts keep the kernel's default.
    fs::write(format!("/sys/class/bdi/{bdi}/read_ahead_kb"), READ_AHEAD_KIB.to_string()).ok();
    if let Some(route) = sync_route {
        syncs.watch(route, &point, &bdi);
    }
    let hears_syncs = sync_route.is_some();
    let mounted = Mounted { point, connection, dispatcher, hears_syncs, ended: Arc::default() };
    start_readers(session, Arc::clone(&mounted.ended))
        .inspect_err(|_| mounted.ended.set(()).unwrap_or(()))?;
    Ok(mounted)
}

/// Starts the threads that read requests. They inherit this thread's placement and priority.
fn start_readers(session: Session<Requests>, ended: Arc<OnceLock<()>>) -> io::Result<()> {
    thread::Builder::new().name("session".into()).spawn(move || {
        if let Err(error) = session.run() {
            log::error!("cannot read the kernel's requests: {error}");
        }
        ended.set(()).ok();
    })?;
    Ok(())
}

impl Mounted {
    pub fn point(&self) -> &MountPoint {
        &self.point
    }

    /// Whether every sync(2) and syncfs(2) reaches the file system.
    pub fn hears_syncs(&self) -> bool {
        self.hears_syncs
    }

    /// Whether the kernel still has the mount, here or in another namespace.
    pub fn is_connected(&self) -> bool {
        self.connection.is_open()
    }

    /// Runs `shell`, which calls the file system directly while the kernel has it mounted.
    pub fn with_shell<T>(&self, shell: impl FnOnce() -> T) -> T {
        struct ConnectedShell<'a>(&'a FuseDevice);
        impl Drop for ConnectedShell<'_> {
            fn drop(&mut self) {
                self.0.shells.fetch_sub(1, SeqCst);
            }
        }
        self.connection.shells.fetch_add(1, SeqCst);
        let _connected = ConnectedShell(&self.connection);
        shell()
    }

    /// Returns once it has been unmounted, and nothing in it is in use.
    pub fn wait(&self) {
        self.ended.wait();
    }

    /// Brings in what programs have stored through their mappings. A store that the file system cannot keep
    /// becomes its file's write-back error.
    pub fn collect_stores(&self) -> crate::fs::error::Result<()> {
        self.collect_latest(usize::MAX)
    }

    /// The same for only `count` files, those read or written last. That drops the kernel's pages of them.
    pub fn collect_latest(&self, count: usize) -> crate::fs::error::Result<()> {
        self.dispatcher.bridge().map_or(Ok(()), |bridge| bridge.collect_latest(count))
    }

    /// Prepares for a remount that makes it writable.
    pub fn expect_stores(&self) -> crate::fs::error::Result<()> {
        self.dispatcher.bridge().map_or(Ok(()), |bridge| bridge.expect_stores())
    }

    /// A number that grows for as long as [`Mounted::collect_stores`] gets anywhere.
    pub fn collection_progress(&self) -> u64 {
        self.dispatcher.bridge().map_or(0, |bridge| bridge.page_cache.progress())
    }

    /// Ends the mount, even if it is in use, and lets go of the file system. Waits for running requests.
    /// Stores that have not been collected are lost.
    pub fn stop(&self) {
        let directory = self.point.present_directory();
        // Once the connection has closed, the device's number may be another mount's.
        let is_ours = || MountPoint::at(&directory).is_ok_and(|now| now.device == self.point.device);
        // If the readers could not run, nothing would answer the DESTROY for which `fuseblk` waits.
        let remove = || match self.ended.get() {
            Some(()) => super::abort(&directory).or_else(|_| super::detach(&directory)),
            None => super::detach(&directory),
        };
        if self.is_connected()
            && is_ours()
            && let Err(error) = remove()
        {
            log::error!("cannot unmount: {error}");
        }
        self.dispatcher.close();
    }
}

impl Drop for Mounted {
    fn drop(&mut self) {
        self.stop();
    }
}
