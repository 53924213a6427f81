//! A file system with every on-disk structure in it, and snapshots of it as a mount sees it.

use std::collections::BTreeMap;
use std::sync::Arc;

use uuid::Uuid;

use crate::disk::{Disk, Geometry, MemoryDisk, Tag};
use crate::fs::error::{Error, Result};
use crate::fs::format::{BlockNo, FileKind, InodeNo, Layout, Superblock};
use crate::fs::{self, FallocateMode, FileSystem, Format, NewFile, Options, User, XattrMode};

pub const ROOT: &User = &User::ROOT;
pub const USERS: &str = "the user table";
/// More of a file than this is not compared.
const MAX_READ_BYTES: usize = 2 << 20;

/// Blocks of 1 KiB in one group, and blocks of 4 KiB in three.
pub fn geometries() -> [Geometry; 2] {
    [Geometry::new(128, 64, 256).unwrap(), Geometry::new(600, 1024, 512).unwrap()]
}

pub fn mount(disk: &Arc<MemoryDisk>, read_only: bool) -> Result<Arc<FileSystem>> {
    let options = Options { read_only, background_work: false, nonce: Some(7), ..Options::default() };
    FileSystem::mount(disk.clone(), options)
}

pub fn format(geometry: Geometry) -> (Arc<MemoryDisk>, Superblock) {
    format_with(geometry, true)
}

pub fn format_with(geometry: Geometry, has_sums: bool) -> (Arc<MemoryDisk>, Superblock) {
    let disk = Arc::new(MemoryDisk::new(geometry));
    let format = Format { uuid: Uuid::from_u128(0x5eed), has_sums, ..Format::owned_by(0, 0) };
    (disk.clone(), fs::format(disk, &format).unwrap())
}

pub fn read_block(disk: &MemoryDisk, layout: &Layout, address: BlockNo) -> Vec<u8> {
    let mut block = vec![0; layout.block_size().bytes()];
    disk.read(layout.sector_of(address), &mut block, Tag::default()).unwrap();
    block
}

pub fn make(fs: &FileSystem, parent: InodeNo, name: &str, kind: FileKind) -> InodeNo {
    fs.create(ROOT, parent, name.as_bytes(), &NewFile::of(kind, 0o750)).unwrap().metadata.inode
}

/// A file that holds its own name, over and over.
pub fn write(fs: &FileSystem, parent: InodeNo, name: &str, length: usize) -> InodeNo {
    let inode = make(fs, parent, name, FileKind::File);
    fs.write(ROOT, inode, 0, &Vec::from_iter(name.bytes().cycle().take(length))).unwrap();
    inode
}

/// Allocates the first `blocks` blocks of a file with `FALLOC_FL_KEEP_SIZE`.
pub fn preallocate(fs: &FileSystem, inode: InodeNo, blocks: u64) {
    let bytes = blocks * fs.layout().block_size().bytes() as u64;
    fs.fallocate(ROOT, inode, FallocateMode::Allocate { keep_size: true }, 0, bytes).unwrap();
}

pub fn populate(fs: &FileSystem) {
    let (root, block_bytes) = (fs.root(), fs.layout().block_size().bytes());
    let first = write(fs, root, "first", 3 * block_bytes);
    write(fs, root, "second", 3 * block_bytes);
    let a = make(fs, root, "a", FileKind::Directory);
    let b = make(fs, a, "b", FileKind::Directory);
    let c = make(fs, b, "c", FileKind::Directory);
    write(fs, c, "deep", 100);
    fs.link(ROOT, first, a, b"alias").unwrap();
    make(fs, root, "pipe", FileKind::Fifo);
    fs.create(ROOT, root, b"link", &NewFile::symlink(&[b'x'; 600])).unwrap();

    let marked = write(fs, root, "marked", 10);
    for name in ["user.one", "user.two", "user.three"] {
        let value = vec![b'v'; block_bytes * 2 / 3];
        fs.set_xattr(ROOT, marked, name.as_bytes(), Some(&value), XattrMode::Create).unwrap();
    }
    let reserved = write(fs, root, "reserved", 10);
    preallocate(fs, reserved, 4);

    // Enough extents for two leaves, and enough names for a branch below the root.
    let sparse = make(fs, root, "sparse", FileKind::File);
    for index in 0..block_bytes as u64 / 20 {
        fs.write(ROOT, sparse, 2 * index * block_bytes as u64, &(index + 1).to_le_bytes()).unwrap();
    }
    let many = make(fs, root, "many", FileKind::Directory);
    for index in 0..block_bytes / 24 {
        write(fs, many, &format!("{index:03}{:-<150}", ""), index % 3 * 20);
    }
    fs.write(ROOT, fs.ensure_user_table().unwrap().inode(), 0, b"users").unwrap();
}

/// What a program can tell of one file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FileState {
    pub inode: InodeNo,
    pub kind: FileKind,
    pub permissions: u16,
    pub size: u64,
    /// A checksum of the contents or target.
    pub contents: u32,
    pub xattrs: Vec<(Vec<u8>, Vec<u8>)>,
}

pub type FileStates = BTreeMap<String, FileState>;

fn state_of(fs: &FileSystem, inode: InodeNo) -> Result<FileState> {
    let fs::Metadata { kind, permissions, size, .. } = fs.metadata(inode)?;
    // A directory's size is that of its tree, which repair may pack.
    let size = if kind == FileKind::Directory { 0 } else { size };
    let contents = match kind {
        FileKind::File => match fs.read(ROOT, inode, 0, MAX_READ_BYTES) {
            // No repair brings back data that fails its sum, so that counts as a change.
            Err(Error::BadData { .. }) => u32::MAX,
            read => crc32c::crc32c(&read?),
        },
        FileKind::Symlink => crc32c::crc32c(&fs.read_link(&User::ROOT, inode)?),
        _ => 0,
    };
    // Any other attribute can be listed but not read.
    let is_readable =
        |name: &Vec<u8>| name.starts_with(b"user.") && matches!(kind, FileKind::File | FileKind::Directory);
    let names = fs.xattr_names(ROOT, inode)?.into_iter().filter(is_readable);
    let xattrs = names.map(|name| Ok((name.clone(), fs.xattr(ROOT, inode, &name)?)));
    Ok(FileState { inode, kind, permissions, size, contents, xattrs: xattrs.collect::<Result<_>>()? })
}

/// Every file that can be read, and the errors from those that cannot.
pub fn walk(fs: &FileSystem) -> (FileStates, Vec<String>) {
    let (mut snapshot, mut errors, mut entered) = (FileStates::new(), Vec::new(), Vec::new());
    let mut pending = vec![(String::new(), fs.root())];
    pending.extend(fs.user_table().ok().flatten().map(|table| (USERS.into(), table.inode())));
    while let Some((path, inode)) = pending.pop() {
        let mut visit = || -> Result<()> {
            let seen = state_of(fs, inode)?;
            let is_new_directory = seen.kind == FileKind::Directory && !entered.contains(&inode);
            snapshot.insert(path.clone(), seen);
            if is_new_directory {
                entered.push(inode);
                for listed in fs.list(ROOT, inode, 2, 10_000)? {
                    let path = format!("{path}/{}", String::from_utf8_lossy(&listed.name));
                    match fs.lookup(ROOT, inode, &listed.name) {
                        Ok(entry) => pending.push((path, entry.metadata.inode)),
                        Err(error) => errors.push(format!("{path}: {error}")),
                    }
                }
            }
            Ok(())
        };
        if let Err(error) = visit() {
            errors.push(format!("{path}: {error}"));
        }
    }
    (snapshot, errors)
}

/// Every file of a disk that must be sound.
pub fn snapshot(disk: &Arc<MemoryDisk>) -> FileStates {
    let (snapshot, errors) = walk(&mount(disk, true).unwrap());
    assert_eq!(errors, [""; 0]);
    snapshot
}
