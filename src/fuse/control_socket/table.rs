//! Finding a mount in the kernel's table, without sending its daemon a request.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use crate::proc::{self, Mount};
use crate::text::shown;
use crate::units::invalid;

/// The mount table shows the type as `fuse.` and this.
pub const SUBTYPE: &str = "platterfs";
/// The table is read in pieces, and a line can be missed while other mounts come and go.
const READINGS: usize = 3;

/// One mount of a platterfs.
#[derive(Clone, Debug)]
pub struct MountPoint {
    pub directory: PathBuf,
    /// `MAJOR:MINOR`, which all mounts of one daemon share.
    pub device: String,
    pub owner: u32,
    /// The disk, unless `-o fsname` gave another name.
    pub source: OsString,
    id: u64,
}

impl MountPoint {
    /// The platterfs that is mounted on `directory`, whether its daemon lives or not.
    pub fn at(directory: &Path) -> io::Result<Self> {
        let (id, place) = locate(directory)?;
        let find = || Self::all().map(|all| all.into_iter().find(|mount| Some(mount.id) == id)).transpose();
        let why = match (0..READINGS).find_map(|_| find()).transpose()? {
            Some(mount) if mount.directory == place => return Ok(mount),
            Some(mount) => format!("not a mount point; it is inside {}", shown(&mount.directory)),
            None => "no platterfs is mounted there".into(),
        };
        Err(invalid(why))
    }

    /// Where this very mount is now. Renaming a directory above it moves it.
    pub fn present_directory(&self) -> PathBuf {
        let now = Self::all().into_iter().flatten().find(|mount| mount.id == self.id);
        now.map_or_else(|| self.directory.clone(), |mount| mount.directory)
    }

    /// Where this namespace has the same daemon mounted now, bind mounts included.
    pub fn present_directories(&self) -> io::Result<Vec<PathBuf>> {
        let mounts = Self::all()?.into_iter().filter(|mount| mount.device == self.device);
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
        let ours = |Mount { id, device, directory, kind, source, options }| {
            kind.strip_prefix("fuse.").filter(|subtype| *subtype == SUBTYPE)?;
            let owner =
                options.split(',').find_map(|option| option.strip_prefix("user_id="))?.parse().ok()?;
            Some(Self { directory, device, owner, source, id })
        };
        Ok(proc::mounts()?.into_iter().filter_map(ours).collect())
    }
}

/// The id of the mount that `path` is on, and its canonical name. `O_PATH` asks nothing of that mount.
fn locate(path: &Path) -> io::Result<(Option<u64>, PathBuf)> {
    let file = File::options().read(true).custom_flags(libc::O_PATH).open(path)?;
    let about = proc::text("self", format_args!("fdinfo/{}", file.as_raw_fd())).unwrap_or_default();
    Ok((proc::field(&about, "mnt_id").and_then(|id| id.parse().ok()), fs::read_link(proc::path_of(&file))?))
}
