//! `mkfs --from`: measure the source, fill a draft with it, and only then put the draft in its place.

use std::fs::File;
use std::io;
use std::sync::Arc;
use std::time::SystemTime;

use nix::unistd::{getegid, geteuid};
use uuid::Uuid;

use super::draft::Draft;
use super::fill::{Unfilled, fill};
use super::fit::Need;
use super::pending::scratch_file;
use super::target::Target;
use super::tree::{Identity, Tree};
use super::{Meter, Source, blocks};
use crate::disk::{Disk, Geometry, MemoryDisk};
use crate::fs::attach::{self, DriveOptions, Location, Shape, prefixed};
use crate::fs::format::{FileKind, InodeFlags, Layout, Superblock};
use crate::fs::{self, Attributes, FileSystem, Format, Options, Times};
use crate::units::invalid;

/// It decides when commits happen, and so is part of what makes two builds the same.
const CACHE_BYTES: u64 = 32 << 20;
/// How often a fitted disk that proves too small is doubled. The first that holds the largest xattrs has 8 MiB.
const MAX_DOUBLINGS: u32 = 6;

/// How a file system is to be made.
#[derive(Clone, Debug, Default)]
pub struct Recipe {
    pub shape: Shape,
    /// They say where in its medium the disk lies.
    pub drive: DriveOptions,
    /// Whether a disk that holds data may be replaced.
    pub force: bool,
    /// The owner and the group of every file.
    pub owner: Option<(u32, u32)>,
    pub uuid: Option<Uuid>,
    /// `SOURCE_DATE_EPOCH`. It also asks for a result that depends on nothing but the files.
    pub epoch: Option<SystemTime>,
    pub no_checksums: bool,
}

impl Recipe {
    /// For the empty file system.
    fn format(&self) -> Format {
        let (uid, gid) = self.owner.unwrap_or((geteuid().as_raw(), getegid().as_raw()));
        let usual = Format::owned_by(uid, gid);
        let (uuid, time) = (self.uuid.unwrap_or(usual.uuid), self.epoch.unwrap_or(usual.time));
        Format { uuid, time, has_sums: !self.no_checksums, ..usual }
    }

    /// With an epoch, no time is later than it, and none depends on when the source was copied or read.
    pub(super) fn times(&self, times: Times) -> Times {
        let Some(epoch) = self.epoch else { return times };
        let modified = times.modified.min(epoch);
        Times { accessed: modified, modified, ..Times::all(epoch) }
    }

    /// Whether pages of zeros become holes. Two copies of a tree seldom have the same holes.
    pub(super) fn skips_zeros(&self) -> bool {
        self.epoch.is_some()
    }

    /// A directory for which a tar has no entry.
    fn implied_directory(&self) -> Attributes {
        let Format { uid, gid, time, .. } = self.format();
        let (uid, gid) = if self.epoch.is_some() { (0, 0) } else { (uid, gid) };
        let (kind, flags, times) = (FileKind::Directory, InodeFlags::empty(), Times::all(time));
        Attributes {
            kind,
            permissions: 0o755,
            uid,
            gid,
            device: 0,
            flags,
            size: 0,
            target: Vec::new(),
            times,
        }
    }
}

/// Makes a file system with no files.
pub fn build_empty(location: &Location, recipe: &Recipe, meter: &dyn Meter) -> io::Result<Layout> {
    let attached = attach::create(location, &recipe.shape, recipe.force, &recipe.drive)?;
    let named = |error| prefixed(location, error);
    let format = |disk| fs::format(disk, &recipe.format()).map_err(|error| named(io::Error::other(error)));
    if recipe.uuid.is_none() {
        return Ok(format(attached.disk.clone())?.layout);
    }
    // What is left in the journal depends on the kind of disk, and a copy leaves it out.
    let draft = Arc::new(MemoryDisk::new(attached.disk.geometry()));
    let layout = format(draft.clone())?.layout;
    blocks::wipe(&*attached.disk, Some(location), meter).map_err(named)?;
    blocks::copy(&*draft, &*attached.disk, &layout, meter).map_err(named)?;
    Ok(layout)
}

/// Makes a file system at `location` that holds the files of `source`.
pub fn build(location: &Location, source: Source, recipe: &Recipe, meter: &dyn Meter) -> io::Result<Layout> {
    let target = Target::claim(location, recipe, source.path())?;
    let mut job = Job::new(source, location.to_string(), target.files(), recipe, meter)?;
    let (draft, layout) = job.draft(target.draft_file(), target.geometry)?;
    target.install(&draft, &layout, recipe, meter)?;
    Ok(layout)
}

/// As [`build`], on a disk that is open, whatever it holds.
pub fn build_on(disk: &dyn Disk, source: Source, recipe: &Recipe, meter: &dyn Meter) -> io::Result<()> {
    let mut job = Job::new(source, "the disk".into(), Vec::new(), recipe, meter)?;
    let (draft, layout) = job.draft(&scratch_file()?, Some(disk.geometry()))?;
    if recipe.uuid.is_some() {
        blocks::wipe(disk, None, meter)?;
    }
    blocks::copy(&*draft, disk, &layout, meter)
}

struct Job<'a> {
    tree: Box<dyn Tree>,
    need: Need,
    source_name: String,
    target_name: String,
    recipe: &'a Recipe,
    meter: &'a dyn Meter,
}

impl<'a> Job<'a> {
    fn new(
        source: Source,
        target_name: String,
        left_out: Vec<Identity>,
        recipe: &'a Recipe,
        meter: &'a dyn Meter,
    ) -> io::Result<Self> {
        let source_name = source.to_string();
        let mut tree = source.open(recipe.implied_directory(), left_out, meter)?;
        let need = Need::of(&mut *tree, recipe.skips_zeros(), meter)
            .map_err(|error| prefixed(&source_name, error))?;
        Ok(Self { tree, need, source_name, target_name, recipe, meter })
    }

    /// Builds the image in `file`. With no geometry given, it fits the tree.
    fn draft(&mut self, file: &File, given: Option<Geometry>) -> io::Result<(Arc<Draft>, Layout)> {
        let (shape, mut least_bytes) = (self.recipe.shape, 0);
        for _ in 0..=if given.is_some() { 0 } else { MAX_DOUBLINGS } {
            let geometry = given.map_or_else(|| self.need.geometry(shape, least_bytes), Ok);
            let geometry = geometry.map_err(|error| prefixed(&self.target_name, error))?;
            match self.attempt(file, geometry) {
                Ok(built) => return Ok(built),
                Err(Unfilled::TooSmall) => least_bytes = 2 * geometry.total_bytes(),
                Err(Unfilled::Source(error)) => return Err(prefixed(&self.source_name, error)),
                Err(Unfilled::Target(error)) => return Err(prefixed(&self.target_name, error)),
            }
        }
        let (target, source, size_bytes) = (&self.target_name, &self.source_name, least_bytes / 2);
        let enough = self
            .need
            .geometry(Shape { sector_bytes: shape.sector_bytes, ..Shape::default() }, size_bytes + 1)?;
        let mebibytes = enough.total_bytes().div_ceil(1 << 20);
        let why =
            format!("{target}: {source} does not fit in {size_bytes} bytes; it needs about {mebibytes}M");
        Err(io::Error::new(io::ErrorKind::StorageFull, why))
    }

    fn attempt(&mut self, file: &File, geometry: Geometry) -> Result<(Arc<Draft>, Layout), Unfilled> {
        let format = self.recipe.format();
        let layout =
            Superblock::new(geometry, format.uuid).map_err(|error| Unfilled::Target(invalid(error)))?.layout;
        if self.need.stored_bytes > geometry.total_bytes() {
            return Err(Unfilled::TooSmall);
        }
        let draft = Arc::new(Draft::new(file, &layout).map_err(Unfilled::Target)?);
        let failed = |error: fs::error::Error| Unfilled::Target(error.into());
        fs::format(draft.clone(), &format).map_err(failed)?;
        let options = Options {
            cache_bytes: CACHE_BYTES,
            read_ahead_bytes: Some(0),
            background_work: false,
            nonce: Some(format.uuid.as_u64_pair().0),
            ..Options::default()
        };
        let files = FileSystem::mount(draft.clone(), options).map_err(failed)?;
        self.meter.begin("copying", self.need.data_bytes);
        fill(&files, &mut *self.tree, self.recipe, self.meter)?;
        files.close().map_err(failed)?;
        draft.flush().map_err(Unfilled::Target)?;
        Ok((draft, layout))
    }
}
