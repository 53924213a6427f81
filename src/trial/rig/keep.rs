//! Saves a failing state for the user: its disk as a sparse image, with the run's output beside it.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::sandbox::Aftermath;
use crate::disk::Disk;
use crate::trial::harness::printing::quoted;

/// A directory under `$TMPDIR` that only its owner can read, and that nothing removes.
pub struct KeptState {
    pub image: PathBuf,
    pub output: PathBuf,
    status: Option<i32>,
}

fn word(path: &Path) -> String {
    quoted(path.as_os_str().as_bytes())
}

impl KeptState {
    /// Keeps a state that no check has touched, as `platterfs-NAME.XXXXXX/NAME.img`.
    pub fn save(name: &str, Aftermath { disk, run }: Aftermath) -> Result<Self> {
        disk.files.close()?;
        let directory = tempfile::Builder::new()
            .prefix(&format!("platterfs-{name}."))
            .permissions(PermissionsExt::from_mode(0o700))
            .tempdir()?;
        let [image, output] = [&format!("{name}.img"), "output"].map(|name| directory.path().join(name));
        let create = |path| File::options().write(true).create_new(true).mode(0o600).open(path);
        create(&output)?.write_all(&run.output)?;
        let file = create(&image)?;
        file.set_len(disk.disk.geometry().total_bytes())?;
        disk.disk.each_written(|offset, bytes| file.write_all_at(bytes, offset))?;
        fs::create_dir(directory.path().join("mnt"))?;
        let _ = directory.keep();
        Ok(Self { image, output, status: run.status })
    }

    /// The command that gives a check the environment that it had.
    pub fn export(&self) -> String {
        let status = self.status.map(|status| format!(" PLATTERFS_STATUS={status}")).unwrap_or_default();
        format!("export PLATTERFS_OUTPUT={}{status}", word(&self.output))
    }

    /// The command that mounts the image, with `DIR` for the reader to fill in.
    pub fn mount(&self) -> String {
        format!("platterfs mount {} DIR", word(&self.image))
    }

    /// A command that runs as it stands. It mounts a copy, so that it gives the same state each time.
    pub fn rebuild(&self) -> String {
        let [copy, directory] = ["copy.img", "mnt"].map(|name| word(&self.image.with_file_name(name)));
        format!("cp {} {copy} && platterfs mount {copy} {directory}", word(&self.image))
    }
}
