//! Opening and making images.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::fs::{FileExt, FileTypeExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;

use nix::errno::Errno;
use nix::unistd::{Whence, lseek, syncfs};

use super::custody::{Guarded, Site};
use super::identify::{Expect, Medium};
use super::lock::ImageLock;
use super::source::Source;
use super::{OpenMode, Request, Span, invalid, prefixed, signatures};
use crate::disk::{Geometry, Image};
use crate::fs::format::{SUPERBLOCK_BYTES, Superblock};

/// Opens the image at `path`, or makes it.
pub fn open(path: &Path, request: Request) -> io::Result<Guarded<Source>> {
    let Request { access, expect, span, is_live } = request;
    let (mut file, is_new) = open_or_make(path, request)?;
    let lock = (!is_live)
        .then(|| ImageLock::take(&file, locked_span(&file, request).bytes(), access))
        .transpose()?;
    let total_bytes = span.length_in(file.seek(SeekFrom::End(0))?)?;
    let open_as = |geometry| -> io::Result<_> {
        let image = Arc::new(Image::new(file.try_clone()?, span.offset_bytes, geometry)?);
        let bottom = lock.as_ref().map_or(&file, ImageLock::bottom);
        Ok((request.take_custody(Site::in_file(image.clone(), &file, span.offset_bytes, bottom)?)?, image))
    };
    let (geometry, remains) = match expect.new_geometry().filter(|_| total_bytes == 0) {
        Some(geometry) => (geometry?, Vec::new()),
        None => identify(&file, total_bytes, request)?,
    };
    let must_grow = geometry.total_bytes() > total_bytes;
    // What follows is done beside the disk, so first make sure that nobody is using it.
    if total_bytes > 0 && (must_grow || !remains.is_empty()) {
        open_as(Geometry::new(1, 2, 512)?)?;
    }
    signatures::erase(remains, |offset, zeros| file.write_all_at(zeros, span.offset_bytes + offset))?;
    if must_grow {
        extend(&file, path, geometry.total_bytes(), is_new)?;
    }
    let (custody, image) = open_as(geometry)?;
    Ok(Guarded { custody, disk: image.clone(), lock: Source::Image(image, lock.map(Into::into)) })
}

/// Also says whether the file is new.
fn open_or_make(path: &Path, Request { access, expect, span, .. }: Request) -> io::Result<(File, bool)> {
    match (open_existing(path, access), expect.new_geometry()) {
        (Err(error), _) if error.kind() == io::ErrorKind::NotFound && !span.is_whole() => Err(
            io::Error::new(error.kind(), "no such image; an offset or a size limit needs one that exists"),
        ),
        (Err(error), Some(geometry)) if error.kind() == io::ErrorKind::NotFound => {
            // A bad geometry must not leave an empty file behind.
            geometry?;
            let mut options = OpenOptions::new();
            Ok((options.read(true).write(true).create(true).truncate(false).mode(0o600).open(path)?, true))
        }
        (Err(error), None) if error.kind() == io::ErrorKind::NotFound => {
            Err(io::Error::new(error.kind(), "no such image; `platterfs mkfs` makes one"))
        }
        (opened, _) => Ok((opened?, false)),
    }
}

/// A file system that is given by its offset alone ends where it says, so the partitions after it stay free.
fn locked_span(file: &File, Request { expect, span, .. }: Request) -> Span {
    let mut start = [0; SUPERBLOCK_BYTES];
    if span.offset_bytes > 0
        && span.limit_bytes == 0
        && matches!(expect, Expect::FileSystem | Expect::DamagedFileSystem)
        && file.read_exact_at(&mut start, span.offset_bytes).is_ok()
        && let Ok(superblock) = Superblock::parse(&start)
    {
        return Span { limit_bytes: superblock.layout.geometry().total_bytes(), ..span };
    }
    span
}

fn open_existing(path: &Path, access: OpenMode) -> io::Result<File> {
    let kind = fs::metadata(path)?.file_type();
    if !kind.is_file() && !kind.is_block_device() {
        let what = if kind.is_dir() { "a directory" } else { "a special file" };
        return Err(invalid(format!("it is {what}; a disk is an image file or a block device")));
    }
    let open = |writes| {
        let file = OpenOptions::new().read(true).write(writes).open(path)?;
        if writes { Image::check_writable(&file).map(|()| file) } else { Ok(file) }
    };
    open(access == OpenMode::ReadWrite).map_err(|error| match error.kind() {
        io::ErrorKind::PermissionDenied | io::ErrorKind::ReadOnlyFilesystem if open(false).is_ok() => {
            let remedy = "make it writable, or use it with `-o ro` or `fsck -n`";
            io::Error::new(error.kind(), format!("it is write-protected: {error}; {remedy}"))
        }
        _ => error,
    })
}

/// The disk's geometry, and what has to be erased from it.
fn identify(file: &File, total_bytes: u64, request: Request) -> io::Result<(Geometry, Vec<Range<u64>>)> {
    let (origin, is_file) = (request.span.offset_bytes, file.metadata()?.is_file());
    let next_data = |offset: u64| match lseek(file, (origin + offset) as i64, Whence::SeekData) {
        // Only a hole follows `offset`.
        Err(Errno::ENXIO) => total_bytes,
        found => found.map_or(offset, |data| data as u64 - origin),
    };
    let medium = Medium {
        total_bytes,
        served: None,
        is_resizable: is_file && request.span.is_whole(),
        next_data: is_file.then_some(&next_data),
        read_at: &|offset, buffer| file.read_exact_at(buffer, origin + offset),
    };
    let geometry = medium.identify(request.expect, request.access)?;
    let erases = matches!(request.expect, Expect::Blank { erases: true, .. });
    Ok((geometry, if erases { signatures::remains(&medium, geometry) } else { Vec::new() }))
}

/// Makes a file longer, so that its size and its name outlast a crash of the host.
fn extend(file: &File, path: &Path, size_bytes: u64, is_new: bool) -> io::Result<()> {
    if let Err(error) = file.set_len(size_bytes) {
        if is_new {
            fs::remove_file(path)?;
        }
        return Err(prefixed(format!("the host refuses a file of {size_bytes} bytes"), error));
    }
    file.sync_all()?;
    let cannot_sync =
        |error: &io::Error| matches!(error.kind(), io::ErrorKind::InvalidInput | io::ErrorKind::Unsupported);
    match path.canonicalize()?.parent().map(File::open) {
        // The shared folders of virtual machines have no fsync for a directory.
        Some(Ok(directory)) => directory
            .sync_all()
            .or_else(|error| if cannot_sync(&error) { Ok(syncfs(file)?) } else { Err(error) }),
        // A directory that may be written but not read cannot be opened to be synced alone.
        _ => Ok(syncfs(file)?),
    }
}
