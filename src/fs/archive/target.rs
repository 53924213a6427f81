//! Where a built image goes. Nothing there is touched until the image is whole.

use std::fs::{File, Metadata};
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::draft::Draft;
use super::pending::{Pending, hold, scratch_file};
use super::tree::Identity;
use super::{Meter, Recipe, blocks};
use crate::disk::Geometry;
use crate::fs::attach::{self, Attached, Location, prefixed};
use crate::fs::format::Layout;

pub struct Target<'a> {
    location: &'a Location,
    way: Way,
    /// `None` if the image is to fit its contents.
    pub geometry: Option<Geometry>,
}

enum Way {
    /// The draft becomes the image. What it replaces stays locked until then.
    Named { draft: Pending, _locked: Option<Attached> },
    /// The draft is copied to a device, a server, a partition, or a file that must stay the same file.
    Copied { draft: File, reserved: Attached },
}

impl<'a> Target<'a> {
    /// Refuses what `mkfs` would. `source` may be the very image, which then holds the lock.
    pub fn claim(location: &'a Location, recipe: &Recipe, source: Option<&Path>) -> io::Result<Self> {
        let named = |error| prefixed(location, error);
        let asked = recipe.shape.is_sized().then(|| recipe.shape.geometry()).transpose().map_err(named)?;
        let replacing =
            |draft, _locked, geometry| Ok(Self { location, way: Way::Named { draft, _locked }, geometry });
        let Some(path) = location.path().filter(|_| recipe.drive.span.is_whole()) else {
            return Self::in_place(location, recipe);
        };
        let Ok(old) = path.metadata() else {
            return replacing(Pending::new(path).map_err(named)?, None, asked);
        };
        let Ok(draft) = Pending::new(path).and_then(|draft| draft.succeed(&old).map(|()| draft)) else {
            return Self::in_place(location, recipe);
        };
        let is_source = source
            .and_then(|source| source.metadata().ok())
            .is_some_and(|source| identity(&source) == identity(&old));
        if is_source && recipe.force {
            return replacing(draft, None, asked);
        }
        if old.len() > 0 {
            match attach::reserve(location, &recipe.shape, false, &recipe.drive) {
                // Somebody has made this blank file the size that they want.
                Ok(blank) => {
                    let geometry = blank.disk.geometry();
                    return replacing(draft, Some(blank), Some(geometry));
                }
                Err(error)
                    if recipe.force
                        && matches!(error.kind(), ErrorKind::AlreadyExists | ErrorKind::InvalidInput) => {}
                Err(error) => return Err(error),
            }
        }
        replacing(draft, hold(path)?, asked)
    }

    fn in_place(location: &'a Location, recipe: &Recipe) -> io::Result<Self> {
        let reserved = attach::reserve(location, &recipe.shape, recipe.force, &recipe.drive)?;
        let geometry = Some(reserved.disk.geometry());
        Ok(Self { location, way: Way::Copied { draft: scratch_file()?, reserved }, geometry })
    }

    pub fn draft_file(&self) -> &File {
        match &self.way {
            Way::Named { draft, .. } => &draft.file,
            Way::Copied { draft, .. } => draft,
        }
    }

    /// The files of the host that are, or will be, the image.
    pub fn files(&self) -> Vec<Identity> {
        let files =
            self.location.path().map(Path::metadata).into_iter().chain([self.draft_file().metadata()]);
        files.flatten().filter(Metadata::is_file).map(|file| identity(&file)).collect()
    }

    pub fn install(
        self,
        image: &Draft,
        layout: &Layout,
        recipe: &Recipe,
        meter: &dyn Meter,
    ) -> io::Result<()> {
        let named = |error| prefixed(self.location, error);
        match self.way {
            Way::Named { draft, _locked } => draft.finish().map_err(named),
            Way::Copied { reserved, .. } => {
                drop(reserved);
                let disk = attach::create(self.location, &recipe.shape, recipe.force, &recipe.drive)?;
                if disk.disk.geometry() != layout.geometry() {
                    return Err(named(io::Error::other("it was changed meanwhile")));
                }
                if recipe.uuid.is_some() {
                    blocks::wipe(&*disk.disk, Some(self.location), meter).map_err(named)?;
                }
                blocks::copy(image, &*disk.disk, layout, meter).map_err(named)
            }
        }
    }
}

fn identity(file: &Metadata) -> Identity {
    (file.dev(), file.ino())
}
