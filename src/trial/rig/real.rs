//! Mounts a trial's disk: as it is, or with a real file system in an [image file](super::image_file) on it.
//!
//! The kernel reaches the image through a loop device, which passes on each write, and each flush as an fsync.

use std::fs::{self, File};
use std::os::unix::fs::chown;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Arc, Weak};

use anyhow::{Context, Result, ensure};
use nix::mount::{MntFlags, umount2};

use super::TrialPlan;
use super::image_file::{IMAGE_BYTES, IMAGE_NAME, ImageFile};
use super::lanes::MOUNT;
use super::memory::quiet_options;
use super::syncs::{OnSync, SyncCall};
use crate::fs::{FileSystem, Format};
use crate::fuse::{self, Audience, KernelOptions, Mounted};
use crate::text::Escaped;

/// The directory of a lane in which the image lies.
const IMAGE_MOUNT: &str = "image";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RealFs {
    Ext4,
    Xfs,
    Btrfs,
    Platterfs,
}

/// A real file system has refused its disk.
#[derive(Debug, thiserror::Error)]
#[error("{0:#}")]
pub struct Unmountable(anyhow::Error);

impl RealFs {
    pub const NAMES: [(&str, Self); 4] =
        [("ext4", Self::Ext4), ("xfs", Self::Xfs), ("btrfs", Self::Btrfs), ("platterfs", Self::Platterfs)];

    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize].0
    }

    /// The size of a sector of the disk. The kernel's file systems get a drive of today.
    pub fn sector_bytes(self) -> u64 {
        if self == Self::Platterfs { 512 } else { 4096 }
    }

    /// The package that has its mkfs, and the options for mkfs and for mount. They keep it from work of its own.
    fn recipe(self) -> Option<(&'static str, &'static [&'static str], &'static str)> {
        match self {
            Self::Ext4 => Some(("e2fsprogs", &["-b", "4096", "-E", "lazy_itable_init=0"], ",noinit_itable")),
            Self::Xfs => Some(("xfsprogs", &[], ",nouuid")),
            Self::Btrfs => Some(("btrfs-progs", &[], ",nodiscard")),
            Self::Platterfs => None,
        }
    }

    fn mkfs(self) -> Option<PathBuf> {
        let path = std::env::var_os("PATH").unwrap_or_default();
        let directories = std::env::split_paths(&path).chain(["/usr/sbin", "/sbin"].map(PathBuf::from));
        directories.map(|it| it.join(format!("mkfs.{}", self.name()))).find(|program| program.exists())
    }

    pub(super) fn require_available(self) -> Result<()> {
        let (Some((package, ..)), name) = (self.recipe(), self.name()) else { return Ok(()) };
        ensure!(
            nix::unistd::geteuid().is_root(),
            "--fs {name} needs root; try --fs platterfs, or --model ext4"
        );
        ensure!(self.mkfs().is_some(), "--fs {name}: there is no mkfs.{name}; install {package}");
        let is_known = fs::read_to_string("/proc/filesystems")?.split_whitespace().any(|word| word == name);
        ensure!(is_known, "--fs {name}: the kernel does not have that file system; try `modprobe {name}`");
        Ok(())
    }

    pub(super) fn format(
        self,
        files: &Arc<FileSystem>,
        scratch: &Path,
        (uid, gid): (u32, u32),
    ) -> Result<()> {
        let image = ImageFile::create(files)?;
        let Some((_, options, _)) = self.recipe() else {
            return Ok(crate::fs::format(Arc::new(image), &Format::owned_by(uid, gid)).map(drop)?);
        };
        let (draft, directory) = (tempfile::NamedTempFile::new_in(scratch)?, tempfile::tempdir_in(scratch)?);
        draft.as_file().set_len(IMAGE_BYTES)?;
        call(Command::new(self.mkfs().unwrap_or_default()).arg("-q").args(options).arg(draft.path()))?;
        let mounted = LoopMount::new(self, draft.path(), directory.path())?;
        chown(&mounted.0, Some(uid), Some(gid))?;
        // The other file systems start empty too.
        fs::remove_dir(mounted.0.join("lost+found")).ok();
        drop(mounted);
        image.fill_from(draft.as_file())
    }

    /// Does what the file system's timer would soon after the run: it commits, without waiting for file data.
    pub(super) fn commit(self, directory: &Path) -> Result<()> {
        Ok(File::open(directory)?.sync_all()?)
    }
}

/// Ctrl-C does not reach it, so that no mount is left half made.
fn call(command: &mut Command) -> Result<()> {
    let program = Escaped(command.get_program().as_encoded_bytes()).to_string();
    let output = command.process_group(0).output().with_context(|| format!("cannot run {program}"))?;
    let complaint = output.stderr.split(|&byte| byte == b'\n').next().unwrap_or_default();
    ensure!(output.status.success(), "{program} failed ({})", Escaped(complaint));
    Ok(())
}

struct LoopMount(PathBuf);

impl LoopMount {
    fn new(kind: RealFs, image: &Path, directory: &Path) -> Result<Self> {
        let options = format!("loop,noatime{}", kind.recipe().map_or("", |recipe| recipe.2));
        call(Command::new("mount").args(["-n", "-t", kind.name(), "-o", &options]).args([image, directory]))?;
        Ok(Self(directory.into()))
    }
}

impl Drop for LoopMount {
    fn drop(&mut self) {
        // Another namespace may have a copy of the mount, and then the unmount writes nothing.
        File::open(&self.0).map(nix::unistd::syncfs).ok();
        umount2(&self.0, MntFlags::MNT_DETACH).ok();
    }
}

/// platterfs, which is closed after its mount.
struct OwnFiles(Arc<FileSystem>);

impl Drop for OwnFiles {
    fn drop(&mut self) {
        self.0.close().ok();
    }
}

/// The mounts of one phase. They end in the order of the fields.
pub struct Mounts {
    _kernel: Option<LoopMount>,
    _fuse: Mounted,
    own: Option<OwnFiles>,
}

impl Mounts {
    /// The kernel does not tell platterfs of sync and syncfs, so the watch on the run's calls has to.
    pub fn passing_syncs_on(&self, on_sync: &OnSync) -> OnSync {
        let (on_sync, own) = (Arc::clone(on_sync), self.own.as_ref().map(|own| Arc::downgrade(&own.0)));
        Arc::new(move |thread_id, call| {
            let own = own.as_ref().and_then(Weak::upgrade).filter(|_| call == SyncCall::Everything);
            on_sync(thread_id, call);
            if let Some(files) = own {
                files.referenced_files().into_iter().for_each(|inode| files.flush_mapped_pages(inode));
                files.sync().ok();
            }
        })
    }

    pub fn new(plan: &TrialPlan, files: &Arc<FileSystem>, lane: &Path, is_brief: bool) -> Result<Self> {
        let audience = if plan.user.is_some() { Audience::All } else { Audience::Owner };
        let mount = |files: &Arc<FileSystem>, name| {
            let options = KernelOptions { audience, is_brief, ..KernelOptions::default() };
            fuse::mount(files.clone(), &lane.join(name), &options).context("cannot mount")
        };
        Ok(match plan.file_system {
            None => Self { _kernel: None, _fuse: mount(files, MOUNT)?, own: None },
            Some(RealFs::Platterfs) => {
                let own = OwnFiles(own_files(files).map_err(Unmountable)?);
                Self { _kernel: None, _fuse: mount(&own.0, MOUNT)?, own: Some(own) }
            }
            Some(kind) => {
                fs::create_dir_all(lane.join(IMAGE_MOUNT))?;
                let (fuse, image) = (mount(files, IMAGE_MOUNT)?, lane.join(IMAGE_MOUNT).join(IMAGE_NAME));
                let kernel = LoopMount::new(kind, &image, &lane.join(MOUNT)).map_err(Unmountable)?;
                Self { _kernel: Some(kernel), _fuse: fuse, own: None }
            }
        })
    }
}

/// Recovers the platterfs in the image on `files`.
pub fn own_files(files: &Arc<FileSystem>) -> Result<Arc<FileSystem>> {
    Ok(FileSystem::mount(Arc::new(ImageFile::open(files)?), quiet_options())?)
}
