//! A mount's life: making it, the threads that read its requests, and its end.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};
use std::thread;

use fuser::{Config, Session};

use super::bridge::{Bridge, FuseDevice, Numbering};
use super::dispatch::Dispatcher;
use super::owner::ShownOwner;
use super::requests::Requests;
use super::workarounds::mapped::PageCache;
use super::workarounds::size::OwnCalls;
use super::{Audience, Flag};
use crate::disk::Trace;
use crate::fs::FileSystem;
use crate::fuse::control_socket::{MountPoint, SUBTYPE};

const DEVICE: &str = "/dev/fuse";
/// The largest request. The kernel's default is an eighth of that.
const READ_AHEAD_KIB: u32 = 1024;

/// What the kernel is told about a mount.
#[derive(Clone, Default)]
pub struct KernelOptions {
    /// What the mount table shows as the source.
    pub source: String,
    pub flags: Vec<Flag>,
    pub audience: Audience,
    pub owner: ShownOwner,
    /// Needs [`Audience::All`], since the kernel then leaves the caller's ids out of most requests.
    pub allows_idmap: bool,
    /// Is told the names of files.
    pub trace: Option<Arc<Trace>>,
}

/// A mount that is being served. Dropping it is [`Mounted::stop`]. The file system is the caller's to close.
pub struct Mounted {
    point: MountPoint,
    connection: Arc<FuseDevice>,
    dispatcher: Dispatcher,
    /// Set when the last reader has ended.
    ended: Arc<OnceLock<()>>,
}

/// Mounts `files` on `directory`, and returns once it is usable.
pub fn mount(files: Arc<FileSystem>, directory: &Path, options: &KernelOptions) -> io::Result<Mounted> {
    let directory = check_directory(directory)?;
    check_device()?;
    let (dispatcher, numbering) = (Dispatcher::new()?, Numbering { root: files.root() });
    let requests = Requests {
        dispatcher: dispatcher.clone(),
        numbering,
        may_set_flags: false,
        caches_writes: files.kernel_caches_writes(),
        allows_idmap: options.allows_idmap,
    };
    let session = Session::new(requests, &directory, &configure(options, dispatcher.reader_count()))?;
    let point = MountPoint::at(&directory)?;
    let connection = Arc::new(FuseDevice { device: session.as_fd().try_clone_to_owned()?, shells: 0.into() });
    let bridge = Arc::new(Bridge {
        page_cache: PageCache::new(!files.is_read_only()),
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
    // Only root may write this. Other users' mounts keep the kernel's default.
    fs::write(format!("/sys/class/bdi/{}/read_ahead_kb", point.device), READ_AHEAD_KIB.to_string()).ok();
    Ok(Mounted { point, connection, dispatcher, ended: start_readers(session)? })
}

fn check_directory(directory: &Path) -> io::Result<PathBuf> {
    match directory.canonicalize() {
        Ok(directory) if !fs::metadata(&directory)?.is_dir() => Err(ErrorKind::NotADirectory.into()),
        outcome => outcome,
    }
}

fn check_device() -> io::Result<()> {
    File::options().read(true).write(true).open(DEVICE).map(drop).map_err(|error| {
        let remedy = match error.kind() {
            ErrorKind::PermissionDenied => "ask root to give it mode 666",
            _ => "run `modprobe fuse`, or give the container that device",
        };
        io::Error::new(error.kind(), format!("cannot open {DEVICE}: {error}; {remedy}"))
    })
}

fn configure(options: &KernelOptions, reader_count: usize) -> Config {
    let mut config = Config::default();
    let source = if options.source.is_empty() { SUBTYPE } else { &options.source };
    // fuser passes its own `Subtype` only to fusermount3.
    let fixed =
        [Flag::DefaultPermissions, Flag::FSName(source.into()), Flag::CUSTOM(format!("subtype={SUBTYPE}"))];
    config.mount_options = options.flags.iter().cloned().chain(fixed).collect();
    config.acl = options.audience;
    config.n_threads = Some(reader_count);
    config
}

/// Starts the threads that read requests. They inherit this thread's placement and priority.
fn start_readers(session: Session<Requests>) -> io::Result<Arc<OnceLock<()>>> {
    let ended = Arc::new(OnceLock::new());
    let shared = Arc::clone(&ended);
    thread::Builder::new().name("session".into()).spawn(move || {
        if let Err(error) = session.run() {
            log::error!("cannot read the kernel's requests: {error}");
        }
        shared.set(()).ok();
    })?;
    Ok(ended)
}

impl Mounted {
    pub fn point(&self) -> &MountPoint {
        &self.point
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
        self.dispatcher.bridge().map_or(Ok(()), |bridge| bridge.collect_all())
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
        if self.is_connected()
            && is_ours()
            && let Err(error) = super::detach(&directory)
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
