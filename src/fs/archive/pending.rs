//! A new file that gets its name only once it is whole and durable. Until then, a file of that name is untouched.

use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};

use nix::fcntl::{AT_FDCWD, AtFlags};
use nix::unistd::{linkat, syncfs};
use tempfile::{Builder, TempPath};
use xattr::FileExt;

use crate::fs::ACCESS_ACL;
use crate::fs::attach::{self, Attached, DriveOptions, Location, OpenMode, Shape};
use crate::proc;
use crate::units::invalid;

const PREFIX: &str = ".platterfs-partial-";
const MAX_SYMLINKS_FOLLOWED: usize = 40;

/// Only its owner may read it. It vanishes when it is dropped.
pub struct Pending {
    pub file: File,
    path: PathBuf,
    /// For a host with no `O_TMPFILE`. Elsewhere even a process that is killed leaves nothing behind.
    stand_in: Option<TempPath>,
    replaces: bool,
}

impl Pending {
    /// If `path` is a symbolic link, this is for the file that it leads to.
    pub fn new(path: &Path) -> io::Result<Self> {
        let mut path = std::path::absolute(path)?;
        for _ in 0..MAX_SYMLINKS_FOLLOWED {
            let Ok(target) = fs::read_link(&path) else { break };
            path = directory_of(&path).join(target);
        }
        let replaces = match fs::metadata(&path) {
            Ok(old) if old.is_file() => true,
            Ok(_) => return Err(invalid("it is not a regular file")),
            Err(error) if error.kind() == ErrorKind::NotFound => false,
            Err(error) => return Err(error),
        };
        let directory = directory_of(&path);
        let unnamed =
            File::options().read(true).write(true).mode(0o600).custom_flags(libc::O_TMPFILE).open(directory);
        let (file, stand_in) = match unnamed {
            Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => {
                let (file, name) = Builder::new().prefix(PREFIX).tempfile_in(directory)?.into_parts();
                (file, Some(name))
            }
            unnamed => (unnamed?, None),
        };
        Ok(Self { file, path, stand_in, replaces })
    }

    /// Gives it the owner, the mode and the ACL of the file that it is to replace. Fails unless that makes it a
    /// true successor, which it is not of a file that has other names or is mounted in its place.
    pub fn succeed(&self, old: &Metadata) -> io::Result<()> {
        if old.nlink() > 1 || old.dev() != self.file.metadata()?.dev() {
            return Err(ErrorKind::Unsupported.into());
        }
        fchown(&self.file, Some(old.uid()), Some(old.gid()))?;
        let name = super::host::os(ACCESS_ACL);
        match xattr::get(&self.path, name) {
            Ok(Some(acl)) => self.file.set_xattr(name, &acl)?,
            _ => drop(self.file.remove_xattr(name)),
        }
        self.file.set_permissions(old.permissions())
    }

    /// Makes it durable, and then names it. A file that has taken the name meanwhile is not replaced.
    pub fn finish(self) -> io::Result<()> {
        self.file.sync_all()?;
        let link = |to: &Path| {
            Ok(linkat(AT_FDCWD, &proc::path_of(&self.file), AT_FDCWD, to, AtFlags::AT_SYMLINK_FOLLOW)?)
        };
        match (self.stand_in, self.replaces) {
            (None, false) => link(&self.path)?,
            (None, true) => {
                Builder::new().prefix(PREFIX).make_in(directory_of(&self.path), link)?.persist(&self.path)?
            }
            // Such a host may have no way to rename without replacing.
            (Some(_), false) if self.path.exists() => return Err(ErrorKind::AlreadyExists.into()),
            (Some(name), _) => name.persist(&self.path)?,
        }
        // Not every directory can be opened, or synced alone.
        File::open(directory_of(&self.path))
            .and_then(|directory| directory.sync_all())
            .or_else(|_| Ok(syncfs(&self.file)?))
    }
}

fn directory_of(path: &Path) -> &Path {
    path.parent().unwrap_or(path)
}

/// Locks a file that is to be replaced, and fails if it is in use as a disk. One that can be no disk needs no lock.
pub fn hold(path: &Path) -> io::Result<Option<Attached>> {
    if !path.metadata().is_ok_and(|file| file.len() > 0) {
        return Ok(None);
    }
    // As for a server, the file is locked and nothing is written to it.
    match attach::open_to_serve(
        &Location::Image(path.into()),
        &Shape::default(),
        OpenMode::ReadWrite,
        &DriveOptions::default(),
    ) {
        Err(error) if matches!(error.kind(), ErrorKind::InvalidInput | ErrorKind::InvalidData) => Ok(None),
        held => held.map(Some),
    }
}

/// An unnamed file in `TMPDIR`.
pub fn scratch_file() -> io::Result<File> {
    tempfile::tempfile().map_err(in_scratch)
}

pub fn in_scratch(error: io::Error) -> io::Error {
    let directory = std::env::temp_dir();
    let why = format!(
        "a temporary file in {}: {error}; TMPDIR names another place",
        crate::text::shown(&directory)
    );
    io::Error::new(error.kind(), why)
}
