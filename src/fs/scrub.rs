//! Going through the data of every file: `scrub` checks it, and `checksum` gives an older disk its sums.

use std::cell::LazyCell;
use std::sync::Arc;

use crate::disk::Disk;
use crate::fs::error::{Error, Result};
use crate::fs::format::{InodeNo, Sums};
use crate::fs::fsck::OnProgress;
use crate::fs::name_index::NameIndex;
use crate::fs::ops::{FileSystem, Options, Scrubbed};
use crate::fs::wait::Wait;

/// Checks all file data on a mounted disk, while programs go on. See [`FileSystem::scrub`]. `tell` is given a file's
/// path and a finding, with neighbouring blocks joined. Progress has no path. An error from `tell` ends the scrub.
pub fn scrub(
    files: &FileSystem,
    records_losses: bool,
    mut tell: impl FnMut(&[u8], Scrubbed) -> Result<()>,
) -> Result<()> {
    // Names take memory, and a sound disk needs none.
    let names = LazyCell::new(|| NameIndex::scan(files, Wait::Allowed, Box::new(|_| true)));
    let path_of = |inode: InodeNo| {
        let path = names.as_ref().ok().and_then(|names| names.paths(inode).next());
        path.map_or_else(|| format!("#{inode}").into(), |path| [b"/", &path[..]].concat())
    };
    for file in files.regular_files() {
        let file = match file {
            Ok(file) => file,
            Err(error) => {
                tell(b"some files", Scrubbed::Failed(error.to_string()))?;
                continue;
            }
        };
        let (mut findings, mut is_heard) = (Vec::new(), true);
        let note = |news| {
            match (news, findings.last_mut()) {
                (news @ Scrubbed::Progress(_), _) => tell(b"", news).inspect_err(|_| is_heard = false)?,
                (Scrubbed::Damaged(next), Some(Scrubbed::Damaged(last)))
                | (Scrubbed::Unreadable(next), Some(Scrubbed::Unreadable(last)))
                    if last.end == next.start =>
                {
                    last.end = next.end
                }
                (news, _) => findings.push(news),
            }
            Ok(())
        };
        match files.scrub(file.inode(), records_losses, note) {
            Err(error) if !is_heard => return Err(error),
            outcome => findings.extend(outcome.err().map(|error| Scrubbed::Failed(error.to_string()))),
        }
        findings.into_iter().try_for_each(|finding| tell(&path_of(file.inode()), finding))?;
    }
    Ok(())
}

/// Gives every block of file data on an unmounted disk a sum, unless it has one.
///
/// The flag comes first, and a block with no sum passes for sound. So a power cut leaves a disk that is partly
/// protected, and another run goes on from there.
pub fn add_sums(disk: &Arc<dyn Disk>, progress: OnProgress) -> Result<()> {
    let mount = || {
        let files =
            FileSystem::mount(disk.clone(), Options { background_work: false, ..Options::default() })?;
        if files.is_read_only() {
            Err(Error::Invalid("the disk is damaged; `platterfs fsck -y` repairs it"))
        } else {
            Ok(files)
        }
    };
    let mut files = mount()?;
    if !files.has_sums() {
        let flagged = check_room(&files).and_then(|()| files.flag_sums());
        flagged.and(files.close())?;
        files = mount()?;
    }
    let total = files.regular_files().count() as u64;
    let summed = (0..).zip(files.regular_files()).try_for_each(|(done, file)| {
        progress("summing file data", done, total);
        files.add_sums(file?.inode())
    });
    summed.and(files.close())
}

/// Fails unless there is room for the sums, and for what a disk with sums keeps back.
fn check_room(files: &FileSystem) -> Result<()> {
    let (size, usage) = (files.layout().block_size(), files.usage()?);
    let mut needed_blocks = 2 * usage.blocks / Sums::blocks_per_node(size);
    for file in files.regular_files() {
        // A file's first node is needed as soon as its inode is full.
        let blocks = files.metadata(file?.inode())?.allocated_bytes / size as u64;
        needed_blocks += if blocks > 8 { 1 + blocks / Sums::blocks_per_node(size) } else { 0 };
    }
    if needed_blocks <= usage.free_blocks {
        return Ok(());
    }
    Err(Error::NoRoomForSums { kibibytes: (needed_blocks - usage.free_blocks) * size as u64 / 1024 })
}
