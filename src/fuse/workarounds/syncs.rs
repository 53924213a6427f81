//! SYNCFS, which stands for sync(2), syncfs(2) and a remount, and the DESTROY for which an unmount of `fuseblk` waits.
//!
//! Limit: only root's daemon is sent it, and only by some kernels in some ways. The kernel starts to write mapped pages
//! back before it, but does not wait for them. And every sync on the host waits for the reply, unkillably.
//!
//! Invariants:
//! - A SYNCFS succeeds only when every earlier change and store is durable.
//! - While the disk is stalled on purpose, it fails within [`STALL_TIMEOUT`]. The sync itself goes on.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::fd::AsRawFd;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, OnceLock, Weak};
use std::thread;
use std::time::{Duration, Instant};

use fuser::{InitFlags, KernelConfig};
use nix::fcntl::OFlag;
use nix::unistd::{getgid, getuid};
use parking_lot::Mutex;

use super::detached;
use crate::fs::error::Result;
use crate::fuse::Bridge;
use crate::fuse::control_socket::MountPoint;
use crate::fuse::dispatch::Dispatcher;
use crate::proc;

pub const STALL_TIMEOUT: Duration = Duration::from_secs(3);
const STALL_POLL_INTERVAL: Duration = Duration::from_millis(100);
/// How long the kernel gets to write its pages back by itself.
const FLUSHER_TIMEOUT: Duration = Duration::from_millis(100);
const FLUSHER_POLL_INTERVAL: Duration = Duration::from_micros(200);

/// The protocol of Linux 6.18.
const FIRST_MINOR_WITH_FUSEBLK_SYNCS: u32 = 45;

/// Says whether an injected fault is holding the disk up.
pub type StallCheck = Arc<dyn Fn() -> bool + Send + Sync>;

/// How a daemon gets to hear of syncs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SyncRoute {
    /// It asks for them in its reply to INIT.
    Flag,
    /// It mounts on a [block device](super::block_device).
    BlockDevice,
}

impl SyncRoute {
    /// The best that the kernel offers this process. Only INIT tells, and the mount's type is settled by then.
    /// So this reads the INIT of a connection that is thrown away.
    pub fn offered(mut spare_device: File) -> io::Result<Option<Self>> {
        let options = [
            (c"fd", spare_device.as_raw_fd().to_string()),
            (c"rootmode", format!("{:o}", libc::S_IFDIR)),
            (c"user_id", getuid().to_string()),
            (c"group_id", getgid().to_string()),
        ];
        let _unmounted = detached::create(c"fuse", &options)?;
        // The kernel refuses a smaller buffer.
        let mut request = [0; 8192];
        let length = spare_device.read(&mut request)?;
        Ok(Self::in_init(&request[..length]))
    }

    fn in_init(request: &[u8]) -> Option<Self> {
        // Ten words of header come first, then the major and minor versions, the read-ahead and two words of flags.
        let word = |index: usize| request.as_chunks().0.get(index).map(|&bytes| u32::from_ne_bytes(bytes));
        if InitFlags::from_bits_retain(u64::from(word(14)?) << 32).contains(InitFlags::FUSE_HAS_SYNCFS) {
            return Some(Self::Flag);
        }
        (word(11)? >= FIRST_MINOR_WITH_FUSEBLK_SYNCS).then_some(Self::BlockDevice)
    }
}

/// Answers one mount's SYNCFS requests.
pub struct Syncs {
    /// `None` if the mount wants none.
    is_stalled: Option<StallCheck>,
    route: OnceLock<SyncRoute>,
    gauges: OnceLock<Gauges>,
    /// Alive until the last sync that was left behind in a stall has ended.
    abandoned: Mutex<Weak<()>>,
}

impl Syncs {
    pub fn new(is_stalled: Option<StallCheck>) -> Arc<Self> {
        let (route, gauges, abandoned) = Default::default();
        Arc::new(Self { is_stalled, route, gauges, abandoned })
    }

    /// Takes [`SyncRoute::Flag`] where it is offered.
    pub fn ask_for(&self, config: &mut KernelConfig) {
        if self.is_stalled.is_some() {
            config.add_capabilities(InitFlags::FUSE_HAS_SYNCFS).ok();
        }
    }

    /// `bdi` is the kernel's name for the mount's write-back.
    pub fn watch(&self, route: SyncRoute, point: &MountPoint, bdi: &str) {
        self.route.get_or_init(|| route);
        match Gauges::open(point, bdi) {
            Ok(gauges) => drop(self.gauges.set(gauges)),
            Err(error) => log::debug!("each sync will drop the kernel's cached pages: {error}"),
        }
    }

    /// SYNCFS, on a worker.
    pub fn serve(self: &Arc<Self>, dispatcher: &Dispatcher) -> Result<()> {
        let syncs = Arc::clone(self);
        self.unless_stalled(dispatcher, move |bridge| syncs.make_durable(bridge))
    }

    /// DESTROY. No mapping is left by now. Its reply has no errno, so a failure shows when the file system is closed.
    pub fn serve_unmount(&self, dispatcher: &Dispatcher) {
        if self.route.get() == Some(&SyncRoute::BlockDevice) {
            self.unless_stalled(dispatcher, |bridge| bridge.files.sync()).ok();
        }
    }

    fn unless_stalled(
        &self,
        dispatcher: &Dispatcher,
        sync: impl FnOnce(&Bridge) -> Result<()> + Send + 'static,
    ) -> Result<()> {
        let is_stalled = || self.is_stalled.as_ref().is_some_and(|check| check());
        let stall = || Err(io::Error::other("a sync fails, since the disk is stalled").into());
        if self.abandoned.lock().strong_count() > 0 && is_stalled() {
            return stall();
        }
        let (running, (done, outcome)) = (Arc::new(()), mpsc::channel());
        let this_sync = Arc::downgrade(&running);
        dispatcher.aside(move |bridge| {
            let _running = running;
            done.send(sync(bridge)).ok();
        });
        let mut last_unstalled = Instant::now();
        while last_unstalled.elapsed() < STALL_TIMEOUT {
            match outcome.recv_timeout(STALL_POLL_INTERVAL) {
                Ok(outcome) => return outcome,
                Err(RecvTimeoutError::Disconnected) => {
                    return Err(io::Error::other("the mount has ended").into());
                }
                Err(RecvTimeoutError::Timeout) if is_stalled() => {}
                Err(RecvTimeoutError::Timeout) => last_unstalled = Instant::now(),
            }
        }
        *self.abandoned.lock() = this_sync;
        stall()
    }

    fn make_durable(&self, bridge: &Bridge) -> Result<()> {
        // Collecting empties the kernel's cache, which a sync on ext4 leaves alone. So it is the last resort.
        let has_all_stores = self.gauges.get().is_some_and(Gauges::await_write_back);
        let collected = if has_all_stores { Ok(()) } else { bridge.collect_all() };
        bridge.files.sync().and(collected)
    }
}

/// The kernel's counts of what it has yet to hand to the daemon.
struct Gauges {
    /// How many inodes are in each list of dirty ones.
    dirty_inodes: File,
    unanswered_requests: File,
}

impl Gauges {
    fn open(point: &MountPoint, bdi: &str) -> io::Result<Self> {
        let open = |kind, path: String| detached::open_in(kind, &path, OFlag::O_RDONLY);
        Ok(Self {
            dirty_inodes: open(c"debugfs", format!("bdi/{bdi}/stats"))?,
            unanswered_requests: open(c"fusectl", format!("{}/waiting", point.connection()))?,
        })
    }

    /// Whether a moment soon comes at which no page is dirty, and then one at which only the SYNCFS is unanswered.
    fn await_write_back(&self) -> bool {
        let deadline = Instant::now() + FLUSHER_TIMEOUT;
        let comes_to = |gauge: &File, is_reached: fn(&str) -> bool| loop {
            // An open file would go on giving its first reading.
            match fs::read_to_string(proc::path_of(gauge)) {
                Ok(text) if is_reached(&text) => return true,
                Ok(_) if Instant::now() < deadline => thread::sleep(FLUSHER_POLL_INTERVAL),
                _ => return false,
            }
        };
        let is_clean = |stats: &str| {
            ["b_dirty", "b_io", "b_more_io"].iter().all(|list| proc::field(stats, list) == Some("0"))
        };
        comes_to(&self.dirty_inodes, is_clean) && comes_to(&self.unanswered_requests, |count| count == "1\n")
    }
}

#[test]
fn the_flag_comes_before_a_block_device_and_an_old_kernel_has_neither() {
    let route = |minor: u32, high_flags: u32| {
        let words = [0; 10].into_iter().chain([7, minor, 0, u32::MAX, high_flags]);
        SyncRoute::in_init(&Vec::from_iter(words.flat_map(u32::to_ne_bytes)))
    };
    assert_eq!(route(47, 1 << 12), Some(SyncRoute::Flag));
    assert_eq!(route(45, !(1 << 12)), Some(SyncRoute::BlockDevice));
    assert_eq!(route(37, 3), None);
}
