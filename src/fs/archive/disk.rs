//! A disk as a source. It is mounted read-only, so its journal is replayed in memory and nothing is written.

use std::io;
use std::sync::Arc;

use rustc_hash::FxHashSet;

use super::tree::{Children, Contents, Key, Member, Tree, at};
use crate::disk::Disk;
use crate::fs::attach::{self, Attached, DriveOptions, Location, OpenMode, prefixed};
use crate::fs::error::{Error, Result};
use crate::fs::format::{Cookie, FileKind, InodeNo};
use crate::fs::{Attributes, FileSystem, FollowLast, Metadata, Options, Restorer, Seek, Times, fsck};

/// A walk comes back only to the directories above it, so a large cache would only cost memory.
const CACHE_BYTES: u64 = 16 << 20;
const PAGE_ENTRIES: usize = 256;
/// More than a leaf of a directory's tree holds, or one of a file's usually covers.
const SMALL_STEPS: u32 = 4096;

pub struct DiskTree {
    files: Arc<FileSystem>,
    top: InodeNo,
    /// If one file is wanted, its name in `top`.
    only: Option<(Box<[u8]>, Key)>,
    /// Damage can give a directory two names, or put it inside itself.
    entered: FxHashSet<InodeNo>,
    is_journal_damaged: bool,
    /// It holds the disk's lock.
    _attached: Option<Attached>,
}

impl DiskTree {
    pub fn open(location: &Location, drive: &DriveOptions) -> io::Result<Self> {
        let attached = attach::open_damaged(location, OpenMode::ReadOnly, drive)?;
        let tree = Self::on(attached.disk.clone()).map_err(|error| prefixed(location, error))?;
        Ok(Self { _attached: Some(attached), ..tree })
    }

    pub fn on(disk: Arc<dyn Disk>) -> io::Result<Self> {
        // fsck finds a backup of a damaged superblock.
        let volume = fsck::open(&*disk, &|_, _, _| {})?;
        let is_journal_damaged = volume.journal.header.is_none() || !volume.journal.damaged.is_empty();
        let superblock = volume.superblock;
        drop(volume);
        let options = Options { read_only: true, cache_bytes: CACHE_BYTES, ..Options::default() };
        let files = FileSystem::mount_as(disk, superblock, options)?;
        let (top, entered) = (files.root(), FxHashSet::default());
        Ok(Self { files, top, only: None, entered, is_journal_damaged, _attached: None })
    }

    /// Leaves only what is in the directory `path`, or only the file `path`.
    pub fn narrow(&mut self, path: &[u8]) -> io::Result<()> {
        let (files, root) = (&self.files, self.files.root());
        let found = files.resolve(&Restorer, root, path, FollowLast::No).map_err(at(path))?.metadata;
        self.top = found.inode;
        if found.kind != FileKind::Directory {
            let (parent, name) = files.resolve_parent(&Restorer, root, path).map_err(at(path))?;
            (self.top, self.only) = (parent.inode(), Some((name.into(), found.inode.0)));
        }
        Ok(())
    }

    /// About how much there is to copy, or 0 if that is not known.
    pub fn used_bytes(&self) -> u64 {
        let usage = self.files.usage().ok().filter(|_| self.top == self.files.root() && self.only.is_none());
        usage.map_or(0, |usage| (usage.blocks - usage.free_blocks) * u64::from(usage.block_bytes))
    }

    fn read(&mut self, inode: InodeNo) -> io::Result<Member> {
        let Metadata {
            kind,
            permissions,
            links,
            uid,
            gid,
            device,
            flags,
            size,
            accessed,
            modified,
            changed,
            born,
            ..
        } = self.files.metadata(inode)?;
        let times = Times { accessed, modified, changed, born };
        let size = if kind == FileKind::File { size } else { 0 };
        let target =
            if kind == FileKind::Symlink { self.files.read_link(&Restorer, inode)? } else { Vec::new() };
        let mut member =
            Member::new(Attributes { kind, permissions, uid, gid, device, flags, size, target, times });
        if let Err(error) = self.read_xattrs(inode, &mut member) {
            member.flaws.push(prefixed("its xattrs are lost", error.into()));
        }
        match kind {
            FileKind::Directory if !self.entered.insert(inode) => {
                return Err(io::Error::other(
                    "it is a second name of a directory, which `platterfs fsck -y` removes",
                ));
            }
            FileKind::Directory => self.list(inode, &mut member),
            FileKind::File => {
                self.find_data(inode, &mut member);
                member.contents = Box::new(DiskFile { files: self.files.clone(), inode });
            }
            _ => {}
        }
        member.identity = (kind != FileKind::Directory && links > 1).then_some((0, inode.0));
        Ok(member)
    }

    fn read_xattrs(&self, inode: InodeNo, member: &mut Member) -> Result<()> {
        for name in self.files.xattr_names(&Restorer, inode)? {
            let value = self.files.xattr(&Restorer, inode, &name)?;
            member.xattrs.push((name, value));
        }
        Ok(())
    }

    fn list(&self, inode: InodeNo, member: &mut Member) {
        let (mut after, mut detour) = (Cookie::FIRST.0 - 1, Detour::default());
        while after < Cookie::MAX.0 {
            // A page fails whole, so near damage the names are read one by one.
            let limit = if detour.cause.is_some() { 1 } else { PAGE_ENTRIES };
            match self.files.list(&Restorer, inode, after, limit) {
                Ok(page) => {
                    let is_last = page.len() < limit;
                    (after, detour.failures) = (page.last().map_or(after, |last| last.cookie), 0);
                    member.children.extend(page.into_iter().map(|line| (line.name.into(), line.inode.0)));
                    if is_last {
                        break;
                    }
                }
                Err(error) => after += detour.step(error) - u64::from(limit > 1),
            }
        }
        member.flaws.extend(detour.cause.map(|cause| prefixed("some of its names are lost", cause.into())));
    }

    fn find_data(&self, inode: InodeNo, member: &mut Member) {
        let (size, block_bytes) = (member.attributes.size, self.files.layout().block_size() as u64);
        let seek = |offset, wanted| match self.files.seek(&Restorer, inode, offset, wanted) {
            Err(Error::PastTheEnd) => Ok(size),
            found => found,
        };
        let (mut offset, mut detour) = (0, Detour::default());
        while offset < size {
            let next = match seek(offset, Seek::Hole) {
                Ok(hole) if hole > offset => Ok((hole, true)),
                Ok(_) => seek(offset, Seek::Data).map(|data| (data, false)),
                // The damage may lie further on, with good data before it.
                Err(_) => self.files.read(&Restorer, inode, offset, 1).map(|_| (offset + block_bytes, true)),
            };
            match next {
                Ok((end, is_data)) => {
                    member.add_data(offset..if is_data { end } else { offset });
                    (offset, detour.failures) = (end, 0);
                }
                Err(error) => offset += detour.step(error) * block_bytes,
            }
        }
        member
            .flaws
            .extend(detour.cause.map(|cause| prefixed("holes stand for some of its data", cause.into())));
    }
}

/// The way round a damaged part of a tree, whose extent is not known: small steps, and then ever larger ones.
#[derive(Default)]
struct Detour {
    cause: Option<Error>,
    failures: u32,
}

impl Detour {
    fn step(&mut self, error: Error) -> u64 {
        self.cause.get_or_insert(error);
        self.failures += 1;
        1 << (self.failures.saturating_sub(SMALL_STEPS) / 16)
    }
}

impl Tree for DiskTree {
    fn top(&mut self) -> io::Result<Member> {
        self.entered.clear();
        let mut top = self.read(self.top)?;
        if let Some(only) = &self.only {
            (top.children, top.flaws) = (Children::from([only.clone()]), Vec::new());
        }
        if self.is_journal_damaged {
            top.flaws.push(io::Error::other("the journal is damaged, so the last changes may be missing"));
        }
        Ok(top)
    }

    fn open(&mut self, _: &[u8], key: Key) -> io::Result<Member> {
        self.read(InodeNo(key))
    }

    fn user_table(&mut self) -> io::Result<Option<Member>> {
        self.files.user_table()?.map(|table| self.read(table.inode())).transpose()
    }
}

struct DiskFile {
    files: Arc<FileSystem>,
    inode: InodeNo,
}

impl Contents for DiskFile {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let bytes = self.files.read(&Restorer, self.inode, offset, buffer.len())?;
        io::Read::read_exact(&mut &bytes[..], buffer)
    }
}
