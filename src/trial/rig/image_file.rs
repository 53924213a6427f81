//! The disk of a real file system: one file on a trial's own disk.
//!
//! What POSIX promises of a file is what a drive promises of its sectors: until a flush, writes may be lost, torn or
//! reordered. So the recording of this file is the recording of a disk, and its cuts are that disk's.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use anyhow::Result;
use nix::unistd::{Whence, lseek};

use crate::disk::{Disk, Geometry, Hints, Sector, Tag};
use crate::fs::attach::Shape;
use crate::fs::format::{FileKind, InodeNo};
use crate::fs::{FileSystem, InodeRef, NewFile, SetMetadata, User};

pub const IMAGE_NAME: &str = "disk";
pub const IMAGE_BYTES: u64 = 8 << 30;
const CHUNK_BYTES: usize = 16 << 10;

pub struct ImageFile {
    files: Arc<FileSystem>,
    file: InodeRef,
    geometry: Geometry,
}

impl ImageFile {
    pub fn create(files: &Arc<FileSystem>) -> Result<Self> {
        let new = NewFile::of(FileKind::File, 0o600);
        let inode = files.create(&User::ROOT, files.root(), IMAGE_NAME.as_bytes(), &new)?.metadata.inode;
        files.set_metadata(
            &User::ROOT,
            inode,
            &SetMetadata { size: Some(IMAGE_BYTES), ..Default::default() },
        )?;
        Self::open(files)
    }

    pub fn open(files: &Arc<FileSystem>) -> Result<Self> {
        let file = files.lookup(&User::ROOT, files.root(), IMAGE_NAME.as_bytes())?.reference;
        let geometry = Shape { size_bytes: Some(IMAGE_BYTES), ..Shape::default() }.geometry()?;
        Ok(Self { files: Arc::clone(files), file, geometry })
    }

    /// Copies in all but the zeros of a sparse file of the same size.
    pub fn fill_from(&self, draft: &File) -> Result<()> {
        let (mut offset, mut chunk) = (0, vec![0; CHUNK_BYTES]);
        while let Ok(data) = lseek(draft, offset as i64, Whence::SeekData) {
            offset = data as u64 - data as u64 % CHUNK_BYTES as u64;
            draft.read_exact_at(&mut chunk, offset)?;
            if chunk != [0; CHUNK_BYTES] {
                self.write(Sector(offset / self.geometry.sector_bytes() as u64), &chunk, Tag::default())?;
            }
            offset += CHUNK_BYTES as u64;
        }
        Ok(())
    }

    pub fn inode(&self) -> InodeNo {
        self.file.inode()
    }

    fn offset(&self, sector: Sector) -> u64 {
        sector.0 * self.geometry.sector_bytes() as u64
    }
}

impl Disk for ImageFile {
    fn geometry(&self) -> Geometry {
        self.geometry
    }

    fn read(&self, first: Sector, buffer: &mut [u8], _: Tag) -> io::Result<()> {
        let bytes = self.files.read(&User::ROOT, self.inode(), self.offset(first), buffer.len())?;
        io::Read::read_exact(&mut &bytes[..], buffer)
    }

    fn write(&self, first: Sector, bytes: &[u8], _: Tag) -> io::Result<()> {
        let written = self.files.write(&User::ROOT, self.inode(), self.offset(first), bytes)?;
        if written.bytes == bytes.len() { Ok(()) } else { Err(io::ErrorKind::WriteZero.into()) }
    }

    fn flush(&self) -> io::Result<()> {
        Ok(self.files.fsync(&User::ROOT, self.inode())?)
    }

    fn hints(&self) -> Hints {
        Hints::MEMORY
    }
}
