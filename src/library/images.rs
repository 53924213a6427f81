//! Building a disk from a tree of files, and getting the tree back.

use std::ffi::{OsStr, OsString};
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::SystemTime;

use parking_lot::Mutex;

use super::Disk;
use crate::fs::archive::{self, Export, Meter, Recipe, Source};
use crate::fs::attach::Location;

/// A file system that is to be made from a tree of files, as by `platterfs mkfs --from`.
///
/// Each way to finish returns one line for each thing that was left out, such as an xattr of another system.
///
/// ```no_run
/// platterfs::Build::from_path("fixtures/site").owner(0, 0).create("site.img")?;
/// # Ok::<(), std::io::Error>(())
/// ```
#[must_use]
pub struct Build<'a> {
    source: Origin<'a>,
    recipe: Recipe,
}

enum Origin<'a> {
    Named(OsString),
    Tar(Box<dyn Read + 'a>),
}

impl<'a> Build<'a> {
    /// From a directory, a tar (plain, gzip or zstd), or a disk named as for [`Disk::open`].
    pub fn from_path(source: impl AsRef<OsStr>) -> Self {
        Self { source: Origin::Named(source.as_ref().into()), recipe: Recipe::default() }
    }

    /// From a tar: plain, gzip or zstd.
    pub fn from_tar(tar: impl Read + 'a) -> Self {
        Self { source: Origin::Tar(Box::new(tar)), recipe: Recipe::default() }
    }

    /// The size of a new image. Without it, the image fits its contents with a little room.
    pub fn size(mut self, size_bytes: u64) -> Self {
        self.recipe.shape.size_bytes = Some(size_bytes);
        self
    }

    /// Gives every file this owner and group.
    pub fn owner(mut self, uid: u32, gid: u32) -> Self {
        self.recipe.owner = Some((uid, gid));
        self
    }

    /// Makes the same source give the same bytes, as `--uuid` and `SOURCE_DATE_EPOCH` do together.
    pub fn reproducible(mut self, uuid: u128, epoch: SystemTime) -> Self {
        (self.recipe.uuid, self.recipe.epoch) = (Some(uuid::Uuid::from_u128(uuid)), Some(epoch));
        self
    }

    /// Lets [`Build::create`] replace a disk that holds data.
    pub fn force(mut self) -> Self {
        self.recipe.force = true;
        self
    }

    /// Makes the disk at `location`, which is as for [`Disk::open`]. If the source is at fault, nothing is changed.
    pub fn create(self, location: impl AsRef<OsStr>) -> io::Result<Vec<String>> {
        let location = Location::parse(location.as_ref())?;
        Lines::of(|meter| archive::build(&location, self.source.resolve()?, &self.recipe, meter).map(drop))
    }

    /// Replaces whatever `disk` holds. It keeps its size.
    pub fn format(self, disk: &mut Disk) -> io::Result<Vec<String>> {
        Lines::of(|meter| archive::build_on(&*disk.0.disk, self.source.resolve()?, &self.recipe, meter))
    }
}

impl<'a> Origin<'a> {
    fn resolve(self) -> io::Result<Source<'a>> {
        match self {
            Self::Named(name) => Location::parse(&name).map(Source::At),
            Self::Tar(tar) => Ok(Source::Stream(tar, "the tar")),
        }
    }
}

impl Disk {
    /// Writes what is under `path` as a tar, as `platterfs export` does, and changes nothing on the disk. It returns
    /// one line for each thing that a tar has no place for, such as a socket.
    ///
    /// Of a damaged disk it saves all that can be read. It then fails, and the error has a line for each loss.
    pub fn export_tar(&self, path: impl AsRef<Path>, mut tar: impl Write) -> io::Result<Vec<String>> {
        Lines::of(|meter| self.export(path.as_ref(), meter)?.into_stream(&mut tar))
    }

    /// As [`Disk::export_tar`], into a directory of the host, which is made unless it is there and empty.
    pub fn export_to(&self, path: impl AsRef<Path>, directory: impl AsRef<Path>) -> io::Result<Vec<String>> {
        Lines::of(|meter| self.export(path.as_ref(), meter)?.into_directory(directory.as_ref()))
    }

    fn export<'m>(&self, path: &Path, meter: &'m dyn Meter) -> io::Result<Export<'m>> {
        Export::on(self.0.disk.clone(), path.as_os_str().as_bytes(), meter)
    }
}

/// What the command would print.
#[derive(Default)]
struct Lines {
    warnings: Mutex<Vec<String>>,
    losses: Mutex<String>,
}

impl Lines {
    fn of(work: impl FnOnce(&dyn Meter) -> io::Result<()>) -> io::Result<Vec<String>> {
        let lines = Self::default();
        match (work(&lines), lines.losses.into_inner()) {
            (Err(error), losses) if !losses.is_empty() => {
                Err(io::Error::new(error.kind(), format!("{error}{losses}")))
            }
            (outcome, _) => outcome.map(|()| lines.warnings.into_inner()),
        }
    }
}

impl Meter for Lines {
    fn warn(&self, line: String) {
        self.warnings.lock().push(line);
    }

    fn lose(&self, line: String) {
        self.losses.lock().extend(["\n", &line]);
    }
}
