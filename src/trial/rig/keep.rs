//! Saves a failing state for the user: a small image of its files, with the run's output beside it.

use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Result;
use flate2::Compression;
use flate2::write::GzEncoder;

use super::TrialPlan;
use super::copy::{compact_copy, each_piece};
use super::image_file::{IMAGE_BYTES, ImageFile};
use super::job::Aftermath;
use super::phase::RunOutcome;
use super::real::{RealFs, own_files};
use crate::disk::Disk;
use crate::fs::FileSystem;
use crate::trial::harness::printing::quoted;

/// The name of a kernel's image inside its archive.
const PACKED_NAME: &str = "copy.img";

/// A directory that nothing removes. Under `$TMPDIR`, only its owner can read it.
pub struct KeptState {
    pub image: PathBuf,
    pub output: PathBuf,
    run: RunOutcome,
    /// The image of a kernel's file system is as large as its disk, so it is in an archive.
    is_packed: bool,
}

fn word(path: &Path) -> String {
    quoted(path.as_os_str().as_bytes())
}

impl KeptState {
    /// Keeps a state that no check has touched, as `platterfs-NAME.XXXXXX/NAME.img`.
    pub fn save(plan: &TrialPlan, name: &str, Aftermath { disk, run }: Aftermath) -> Result<Self> {
        let (parent, mode) = plan.findings.clone().map_or((std::env::temp_dir(), 0o700), |it| (it, 0o777));
        let directory = tempfile::Builder::new()
            .prefix(&format!("platterfs-{name}."))
            .permissions(PermissionsExt::from_mode(mode))
            .tempdir_in(parent)?;
        let is_packed = plan.file_system.is_some_and(|kind| kind != RealFs::Platterfs);
        let image = directory.path().join(format!("{name}.{}", if is_packed { "tar.gz" } else { "img" }));
        let output = directory.path().join("output");
        let create = |path| File::options().write(true).create_new(true).mode(mode & 0o666).open(path);
        create(&output)?.write_all_at(&run.output, 0)?;
        match plan.file_system {
            None => write_compact(&disk.files, &create(&image)?)?,
            Some(RealFs::Platterfs) => write_compact(&*own_files(&disk.files)?, &create(&image)?)?,
            Some(_) => write_packed(&disk.files, create(&image)?)?,
        }
        fs::create_dir(directory.path().join("mnt"))?;
        let _ = directory.keep();
        Ok(Self { image, output, run, is_packed })
    }

    /// The command that gives a check the environment that it had.
    pub fn export(&self) -> String {
        let set = |(name, value): (_, Option<Vec<u8>>)| Some(format!(" {name}={}", quoted(&value?)));
        let others = String::from_iter(self.run.variables().into_iter().filter_map(set));
        format!("export PLATTERFS_OUTPUT={}{others}", word(&self.output))
    }

    /// The command that mounts the image, with `DIR` for the reader to fill in.
    pub fn mount(&self) -> String {
        if self.is_packed { self.unpack("DIR") } else { format!("platterfs mount {} DIR", word(&self.image)) }
    }

    /// A command that runs as it stands. It mounts a copy, so that it gives the same state each time.
    pub fn rebuild(&self) -> String {
        let [copy, directory] = [PACKED_NAME, "mnt"].map(|name| self.beside(name));
        match self.is_packed {
            true => self.unpack(&directory),
            false => format!("cp {} {copy} && platterfs mount {copy} {directory}", word(&self.image)),
        }
    }

    fn unpack(&self, directory: &str) -> String {
        let [folder, copy] = ["", PACKED_NAME].map(|name| self.beside(name));
        format!("tar -xf {} -C {folder} && mount -o loop {copy} {directory}", word(&self.image))
    }

    fn beside(&self, name: &str) -> String {
        word(&self.image.with_file_name(name))
    }
}

fn write_compact(files: &FileSystem, image: &File) -> Result<()> {
    let disk = compact_copy(files)?.close()?;
    image.set_len(disk.geometry().total_bytes())?;
    Ok(disk.each_written(|offset, bytes| image.write_all_at(bytes, offset))?)
}

fn write_packed(files: &Arc<FileSystem>, archive: File) -> Result<()> {
    let mut sparse = tempfile::tempfile()?;
    sparse.set_len(IMAGE_BYTES)?;
    each_piece(files, ImageFile::open(files)?.inode(), |offset, bytes| {
        Ok(sparse.write_all_at(bytes, offset)?)
    })?;
    let mut archive = tar::Builder::new(GzEncoder::new(archive, Compression::fast()));
    archive.append_file(PACKED_NAME, &mut sparse)?;
    Ok(archive.into_inner()?.finish().map(drop)?)
}
