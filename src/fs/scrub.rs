//! Going through the data of every file: `scrub` checks it, and `checksum` gives an older disk its sums.

use std::sync::Arc;

use crate::disk::Disk;
use crate::fs::error::{Error, Result};
use crate::fs::format::{FileKind, InodeNo, Sums};
use crate::fs::fsck::OnProgress;
use crate::fs::name_index::NameIndex;
use crate::fs::ops::{FileSystem, InodeRef, Options, Scrubbed};
use crate::fs::wait::Wait;

/// Every regular file, in the order of their inodes, which is roughly that of their data.
struct AllFiles<'a> {
    files: &'a FileSystem,
    names: NameIndex,
    user_table: Option<InodeRef>,
    inodes: Vec<InodeNo>,
}

impl<'a> AllFiles<'a> {
    fn of(files: &'a FileSystem) -> Result<Self> {
        let names = NameIndex::scan(files, Wait::Allowed, Box::new(|_| true))?;
        let mut inodes = Vec::from_iter(names.files());
        inodes.sort_unstable();
        Ok(Self { files, names, user_table: files.user_table()?, inodes })
    }

    /// Those that are still there. One that cannot be found for damage comes with the error.
    fn iter(&self) -> impl Iterator<Item = (InodeNo, Result<InodeRef>)> {
        let open = |&inode: &InodeNo| match self.files.find_by_number(inode) {
            Ok(entry) => (entry.metadata.kind == FileKind::File).then_some((inode, Ok(entry.reference))),
            Err(Error::NotFound) => None,
            Err(error) => Some((inode, Err(error))),
        };
        self.inodes
            .iter()
            .filter_map(open)
            .chain(self.user_table.iter().map(|table| (table.inode(), Ok(table.clone()))))
    }

    fn path(&self, inode: InodeNo) -> Vec<u8> {
        self.names
            .paths(inode)
            .next()
            .map_or_else(|| format!("#{inode}").into(), |path| [b"/", &path[..]].concat())
    }
}

/// Checks all file data on a mounted disk, while programs go on. See [`FileSystem::scrub`]. `tell` is given a file's
/// path and a finding, with neighbouring blocks joined. Progress has no path. An error from `tell` ends the scrub.
pub fn scrub(
    files: &FileSystem,
    records_losses: bool,
    mut tell: impl FnMut(&[u8], Scrubbed) -> Result<()>,
) -> Result<()> {
    let all = AllFiles::of(files)?;
    for (inode, file) in all.iter() {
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
        match file.and_then(|file| files.scrub(file.inode(), records_losses, note)) {
            Err(error) if !is_heard => return Err(error),
            outcome => findings.extend(outcome.err().map(|error| Scrubbed::Failed(error.to_string()))),
        }
        findings.into_iter().try_for_each(|finding| tell(&all.path(inode), finding))?;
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
    let summed = AllFiles::of(&files).and_then(|all| {
        (0..).zip(all.iter()).try_for_each(|(done, (_, file))| {
            progress("summing file data", done, all.inodes.len() as u64);
            files.add_sums(file?.inode())
        })
    });
    summed.and(files.close())
}

/// Fails unless there is room for the sums, and for what a disk with sums keeps back.
fn check_room(files: &FileSystem) -> Result<()> {
    let (size, usage) = (files.layout().block_size(), files.usage()?);
    let mut needed_blocks = 2 * usage.blocks / Sums::blocks_per_node(size);
    for (inode, _) in AllFiles::of(files)?.iter() {
        // A file's first node is needed as soon as its inode is full.
        let blocks = files.metadata(inode)?.allocated_bytes / size as u64;
        needed_blocks += if blocks > 8 { 1 + blocks / Sums::blocks_per_node(size) } else { 0 };
    }
    if needed_blocks <= usage.free_blocks {
        return Ok(());
    }
    Err(Error::NoRoomForSums { kibibytes: (needed_blocks - usage.free_blocks) * size as u64 / 1024 })
}
