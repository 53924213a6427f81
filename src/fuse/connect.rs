//! Getting a connection to the kernel: by mount(2), through fusermount3, or from whoever has mounted for us.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

use fuser::{Config, MountOption, Session};
use nix::mount::{MsFlags, mount};
use nix::unistd::{getgid, getuid};

use super::Audience;
use super::control_socket::{MountPoint, SUBTYPE};
use super::owner::ShownOwner;
use super::requests::Requests;
use super::workarounds::block_device;
use super::workarounds::syncs::{StallCheck, SyncRoute};

const DEVICE: &str = "/dev/fuse";
const DEVICE_NUMBER: u64 = libc::makedev(10, 229);
pub const MS_NOSYMFOLLOW: MsFlags = MsFlags::from_bits_retain(libc::MS_NOSYMFOLLOW);

/// What the kernel is told about a mount.
#[derive(Clone)]
pub struct KernelOptions {
    /// What the mount table shows as the source.
    pub source: String,
    pub flags: MsFlags,
    pub audience: Audience,
    pub owner: ShownOwner,
    /// Needs [`Audience::All`], since the kernel then leaves the caller's ids out of most requests.
    pub allows_idmap: bool,
    /// Is told the names of files.
    pub trace: Option<std::sync::Arc<crate::disk::Trace>>,
    /// Asks to hear of syncs. Every sync on the host then waits for this mount, unless this says that it is stalled.
    pub syncs_unless: Option<StallCheck>,
    /// The mount is for a few requests, so more than one reader would not repay its start.
    pub is_brief: bool,
}

impl Default for KernelOptions {
    fn default() -> Self {
        Self {
            source: String::new(),
            flags: MsFlags::MS_NOSUID | MsFlags::MS_NODEV,
            audience: Audience::Owner,
            owner: ShownOwner::default(),
            allows_idmap: false,
            trace: None,
            syncs_unless: None,
            is_brief: false,
        }
    }
}

/// A mount whose INIT has been answered.
pub struct Connection {
    pub session: Session<Requests>,
    pub point: MountPoint,
    pub sync_route: Option<SyncRoute>,
}

/// The descriptor that `place` names, if it is `/dev/fd/N` and that is an open /dev/fuse. A container runtime passes
/// one that it has mounted itself.
pub fn given_device(place: &Path) -> Option<RawFd> {
    let name = place.strip_prefix("/dev/fd").or(place.strip_prefix("/proc/self/fd")).ok()?;
    let status = fs::metadata(place).ok()?;
    name.to_str()?
        .parse()
        .ok()
        .filter(|_| status.file_type().is_char_device() && status.rdev() == DEVICE_NUMBER)
}

pub fn connect(
    requests: Requests,
    place: &Path,
    options: &KernelOptions,
    reader_count: usize,
) -> io::Result<Connection> {
    let mut config = Config::default();
    config.mount_options = vec![MountOption::DefaultPermissions];
    config.n_threads = Some(if options.is_brief { 1 } else { reader_count });
    // The kernel keeps to the other audiences by itself, and fuser's check would refuse another user's sync.
    let admitted = if options.audience == Audience::RootAndOwner { options.audience } else { Audience::All };
    if let Some(number) = given_device(place) {
        // SAFETY: the descriptor has just been seen open, and no other thread closes what the process inherited.
        let device = unsafe { BorrowedFd::borrow_raw(number) }.try_clone_to_owned()?;
        let session = Session::from_fd(requests, device, admitted, config).map_err(explain_unmounted)?;
        return Ok(Connection { session, point: MountPoint::served_by(number, place), sync_route: None });
    }
    let (directory, device) = (place.canonicalize()?, open_device()?);
    if !fs::metadata(&directory)?.is_dir() {
        return Err(ErrorKind::NotADirectory.into());
    }
    let source = if options.source.is_empty() { SUBTYPE } else { &options.source };
    let sync_route = match mount_directly(&device, source, &directory, options) {
        Err(error) if error.raw_os_error() == Some(libc::EPERM) => {
            config.mount_options.extend(for_fusermount(source, options.flags));
            config.acl = options.audience;
            let session = Session::new(requests, &directory, &config)?;
            return Ok(Connection { session, point: MountPoint::at(&directory)?, sync_route: None });
        }
        outcome => outcome?,
    };
    // The device is closed before a failure's unmount, which would otherwise wait for an answer.
    Session::from_fd(requests, OwnedFd::from(device), admitted, config)
        .and_then(|session| Ok(Connection { point: MountPoint::at(&directory)?, session, sync_route }))
        .inspect_err(|_| drop(super::detach(&directory)))
}

fn explain_unmounted(error: io::Error) -> io::Error {
    match error.raw_os_error() {
        Some(libc::EPERM) => {
            io::Error::new(error.kind(), format!("it is a {DEVICE} that nobody has mounted"))
        }
        _ => error,
    }
}

fn open_device() -> io::Result<File> {
    File::options().read(true).write(true).open(DEVICE).map_err(|error| {
        let remedy = match error.kind() {
            ErrorKind::PermissionDenied => "ask root to give it mode 666",
            _ => "run `modprobe fuse`, or give the container that device",
        };
        io::Error::new(error.kind(), format!("cannot open {DEVICE}: {error}; {remedy}"))
    })
}

/// Returns the way by which syncs will come, if one was wanted and could be had.
fn mount_directly(
    device: &File,
    source: &str,
    directory: &Path,
    options: &KernelOptions,
) -> io::Result<Option<SyncRoute>> {
    let (number, mode, uid, gid) = (device.as_raw_fd(), libc::S_IFDIR, getuid(), getgid());
    let others = if options.audience == Audience::Owner { "" } else { ",allow_other" };
    let common =
        format!("fd={number},rootmode={mode:o},user_id={uid},group_id={gid},default_permissions{others}");
    let mount_as = |kind: &str, more: &str, source: &Path, target: &Path| {
        let (kind, data) = (format!("{kind}.{SUBTYPE}"), format!("{common}{more}"));
        Ok(mount(Some(source), target, Some(&*kind), options.flags, Some(&*data))?)
    };
    let route =
        options.syncs_unless.as_ref().and_then(|_| open_device().and_then(SyncRoute::offered).ok()?);
    if route == Some(SyncRoute::BlockDevice) {
        let on_device = |source: &Path, target: &Path| mount_as("fuseblk", ",blksize=4096", source, target);
        match block_device::mount_with(source.as_ref(), directory, on_device) {
            Ok(()) => return Ok(route),
            Err(error) => {
                log::debug!("cannot mount on a loop device, so syncs will not be heard of: {error}")
            }
        }
    }
    mount_as("fuse", "", source.as_ref(), directory)?;
    Ok(route.filter(|&route| route == SyncRoute::Flag))
}

fn for_fusermount(source: &str, flags: MsFlags) -> impl Iterator<Item = MountOption> {
    let switches = [
        (flags.contains(MsFlags::MS_RDONLY), MountOption::RO),
        (flags.contains(MsFlags::MS_SYNCHRONOUS), MountOption::Sync),
        (flags.contains(MsFlags::MS_NOATIME), MountOption::NoAtime),
        (flags.contains(MsFlags::MS_NOEXEC), MountOption::NoExec),
        (flags.contains(MS_NOSYMFOLLOW), MountOption::CUSTOM("nosymfollow".into())),
        (!flags.contains(MsFlags::MS_NOSUID), MountOption::Suid),
        (!flags.contains(MsFlags::MS_NODEV), MountOption::Dev),
    ];
    let names = [MountOption::FSName(source.into()), MountOption::Subtype(SUBTYPE.into())];
    switches.into_iter().filter_map(|(is_on, option)| is_on.then_some(option)).chain(names)
}
