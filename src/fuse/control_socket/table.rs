//! Finding a mount in the kernel's table, without sending its daemon a request.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use super::client::socket_names;
use crate::proc::{self, Mount};
use crate::text::shown;
use crate::units::invalid;

/// The mount table shows the type as `fuse.` or `fuseblk.` and this.
pub const SUBTYPE: &str = "platterfs";
/// The table is read in pieces, and a line can be missed while other mounts come and go.
const READINGS: usize = 3;
/// The kernel's own device numbers have this many bits of minor.
const MINOR_BITS: u32 = 20;

/// One mount of a platterfs. A disk server has a control socket of the same kind, and stands as one.
#[derive(Clone, Debug)]
pub struct MountPoint {
    pub directory: PathBuf,
    /// `MAJOR:MINOR`, which all mounts of one daemon share.
    pub device: String,
    pub owner: u32,
    /// The disk, unless `-o fsname` gave another name.
    pub source: OsString,
    id: u64,
    has_our_subtype: bool,
}

impl MountPoint {
    /// The platterfs that is mounted on `directory`, whether its daemon lives or not.
    pub fn at(directory: &Path) -> io::Result<Self> {
        let (id, place) = locate(directory)?;
        let why = match Self::with_id(id)? {
            Some(mount) if mount.directory == place => return Ok(mount),
            Some(mount) => format!("not a mount point; it is inside {}", shown(&mount.directory)),
            None => "no platterfs is mounted there".into(),
        };
        Err(invalid(why))
    }

    /// The platterfs on which `path` lies, if it does on one.
    pub fn holding(path: &Path) -> io::Result<Option<Self>> {
        Self::with_id(locate(path)?.0)
    }

    /// The mount that another program has made with this descriptor of /dev/fuse. If that is in another namespace,
    /// or Linux is older than 6.16 and does not say which it is, `name` stands in for its directory.
    pub fn served_by(descriptor: RawFd, name: &Path) -> Self {
        let about = proc::text("self", format_args!("fdinfo/{descriptor}")).unwrap_or_default();
        let number: u64 = proc::field(&about, "fuse_connection").and_then(|it| it.parse().ok()).unwrap_or(0);
        let device = format!("{}:{}", number >> MINOR_BITS, number % (1 << MINOR_BITS));
        let seen = Self::of_fuse().into_iter().flatten().find(|mount| mount.device == device);
        let (directory, owner) = (name.into(), nix::unistd::geteuid().as_raw());
        seen.unwrap_or(Self {
            directory,
            device,
            owner,
            source: OsString::new(),
            id: u64::MAX,
            has_our_subtype: false,
        })
    }

    /// A disk server, which is known by the inode of the socket on which it listens.
    pub(super) fn of_listener(address: &str, inode: u64, owner: u32) -> Self {
        let (directory, device) = (address.into(), format!("tcp:{inode}"));
        Self { directory, device, owner, source: OsString::new(), id: u64::MAX, has_our_subtype: false }
    }

    fn with_id(id: Option<u64>) -> io::Result<Option<Self>> {
        let find =
            || Self::of_fuse().map(|all| all.into_iter().find(|mount| Some(mount.id) == id)).transpose();
        Ok((0..READINGS).find_map(|_| find()).transpose()?.filter(Self::is_ours))
    }

    /// The name of its directory in `/sys/fs/fuse/connections`.
    pub fn connection(&self) -> u64 {
        self.device.split(':').flat_map(str::parse).fold(0, |major, minor: u64| major << MINOR_BITS | minor)
    }

    /// Where this very mount is now. Renaming a directory above it moves it.
    pub fn present_directory(&self) -> PathBuf {
        if locate(&self.directory).is_ok_and(|(id, place)| id == Some(self.id) && place == self.directory) {
            return self.directory.clone();
        }
        let now = Self::of_fuse().into_iter().flatten().find(|mount| mount.id == self.id);
        now.map_or_else(|| self.directory.clone(), |mount| mount.directory)
    }

    /// Where this namespace has the same daemon mounted now, bind mounts included.
    pub fn present_directories(&self) -> io::Result<Vec<PathBuf>> {
        let mounts = Self::of_fuse()?.into_iter().filter(|mount| mount.device == self.device);
        Ok(mounts.map(|mount| mount.directory).collect())
    }

    /// Whether this namespace still has a mount of the same daemon.
    pub fn is_in_table(&self) -> io::Result<bool> {
        Ok(!self.present_directories()?.is_empty())
    }

    /// Whether the daemon has gone. If it has not, this waits for its answer.
    pub fn is_dead(&self) -> bool {
        use nix::errno::Errno;
        matches!(nix::sys::statfs::statfs(&self.directory), Err(Errno::ENOTCONN | Errno::ECONNABORTED))
    }

    /// Every platterfs in this namespace, oldest first.
    pub fn all() -> io::Result<Vec<Self>> {
        Ok(Self::of_fuse()?.into_iter().filter(Self::is_ours).collect())
    }

    /// A program that mounts for a daemon gives the mount any subtype, so there the socket has to tell.
    fn is_ours(&self) -> bool {
        self.has_our_subtype || socket_names(self).is_ok_and(|names| !names.is_empty())
    }

    fn of_fuse() -> io::Result<Vec<Self>> {
        let parse = |Mount { id, device, directory, kind, source, options }| {
            let (family, subtype) = kind.split_once('.').unwrap_or((&kind, ""));
            matches!(family, "fuse" | "fuseblk").then_some(())?;
            let owner =
                options.split(',').find_map(|option| option.strip_prefix("user_id="))?.parse().ok()?;
            Some(Self { directory, device, owner, source, id, has_our_subtype: subtype == SUBTYPE })
        };
        Ok(proc::mounts()?.into_iter().filter_map(parse).collect())
    }
}

/// The id of the mount that `path` is on, and its canonical name. `O_PATH` asks nothing of that mount.
fn locate(path: &Path) -> io::Result<(Option<u64>, PathBuf)> {
    let file = File::options().read(true).custom_flags(libc::O_PATH).open(path)?;
    let about = proc::text("self", format_args!("fdinfo/{}", file.as_raw_fd())).unwrap_or_default();
    Ok((proc::field(&about, "mnt_id").and_then(|id| id.parse().ok()), fs::read_link(proc::path_of(&file))?))
}
