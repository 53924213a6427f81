//! What any disk must do after a cut, whatever it holds: pass fsck, its data included, mount, show the same files after a second
//! cut during recovery, keep nothing that has no name, hide nothing past a file's end, and accept new work.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::cuts::{self, Effort, Platter};
use super::oracle::{FileTree, SeenFile};
use super::step::{self, XATTR};
use super::{Proved, States, rig};
use crate::disk::{Disk, Recorded, TestDisk};
use crate::fs::error::{Error, Result};
use crate::fs::format::{FileKind, InodeNo};
use crate::fs::fsck::{self, Depth};
use crate::fs::{Entry, FileSystem, FollowLast, Metadata, NewFile, SetMetadata, User};
use crate::model::Facts;

/// More than a block.
const PROBE_BYTES: usize = 5000;

/// Checks a disk. Returns what it shows, and its fingerprint with those of its second cuts.
pub fn check(platter: &Platter, effort: Effort) -> Proved<(FileTree, States)> {
    let mut states = States::from_iter([platter.fingerprint()]);
    let disk = Arc::new(TestDisk::new(Arc::new(platter.disk())).recording());
    let (file_system, tree) = recover(disk.clone(), 2)?;
    let is_thorough = platter.fingerprint().is_multiple_of(effort.second_cut_odds);
    if is_thorough {
        file_system.sync().map_err(|error| format!("sync after recovery: {error}"))?;
        states.extend(check_second_cuts(platter, &disk.take(), &tree, effort)?);
    }
    work(&file_system, &tree, platter.fingerprint() >> 63 == 0)
        .map_err(|error| format!("new work: {error}"))?;
    if !is_thorough {
        check_structure(&*disk).map_err(|why| format!("after new work: {why}"))?;
    } else if look(&file_system)? != recover(disk, 3)?.1 {
        return Err("new work did not outlast another cut".into());
    }
    Ok((tree, states))
}

/// Checks that every cut among the `recovery` requests leaves a disk that shows `tree`. That includes disks
/// which another cut also left: they were judged then, but never compared with `tree`.
pub fn check_second_cuts(
    platter: &Platter,
    recovery: &[Recorded],
    tree: &FileTree,
    effort: Effort,
) -> Proved<States> {
    let mut compared = States::default();
    cuts::each(platter, recovery, effort, &mut |cut| {
        let is_new = compared.insert(cut.platter.fingerprint());
        let is_same = !is_new || recover(Arc::new(cut.platter.disk()), 3)?.1 == *tree;
        if is_same { Ok(()) } else { Err(format!("other files after {} requests", cut.requests)) }
    })
    .map_err(|why| format!("a second cut, during recovery: {why}"))?;
    Ok(compared)
}

fn check_structure(disk: &dyn Disk) -> Proved {
    match fsck::report(disk, Depth::Data, &|_, _, _| {})
        .map(|report| (report.problems, report.unsummed_blocks))
    {
        Ok((problems, 0)) if problems.is_empty() => Ok(()),
        found => Err(format!("fsck, and the blocks without a sum: {found:?}")),
    }
}

fn recover(disk: Arc<dyn Disk>, nonce: u64) -> Proved<(Arc<FileSystem>, FileTree)> {
    check_structure(&*disk)?;
    let file_system = rig::mount(disk, nonce).map_err(|error| format!("mount: {error}"))?;
    let tree = look(&file_system)?;
    let usage = file_system.usage().map_err(|error| format!("statfs: {error}"))?;
    let named = tree.values().map(|seen| seen.facts.id).collect::<BTreeSet<_>>().len() as u64;
    match usage.inodes - usage.free_inodes {
        used if used == named => Ok((file_system, tree)),
        used => Err(format!("{used} inodes are in use, and {named} have names")),
    }
}

/// Reads everything.
pub fn look(file_system: &FileSystem) -> Proved<FileTree> {
    let mut tree = FileTree::new();
    visit(file_system, String::new(), file_system.root(), &mut tree)
        .map_err(|error| format!("reading: {error}"))?;
    Ok(tree)
}

fn visit(file_system: &FileSystem, path: String, inode: InodeNo, tree: &mut FileTree) -> Result<()> {
    let Metadata { kind, permissions, links, uid, gid, size, .. } = file_system.metadata(inode)?;
    let (mut target, mut contents) = (Vec::new(), Vec::new());
    match kind {
        FileKind::Symlink => target = file_system.read_link(&User::ROOT, inode)?,
        FileKind::Directory => {
            for listed in file_system.list(&User::ROOT, inode, 0, usize::MAX)?.iter().skip(2) {
                let child = file_system.lookup(&User::ROOT, inode, &listed.name)?;
                let below = format!("{path}/{}", listed.name.escape_ascii());
                visit(file_system, below.trim_start_matches('/').into(), child.reference.inode(), tree)?;
            }
        }
        _ => contents = file_system.read(&User::ROOT, inode, 0, size as usize)?,
    }
    let xattrs = match file_system.xattr(&User::ROOT, inode, XATTR) {
        Err(Error::NoAttribute) => [].into(),
        value => [(XATTR.to_vec(), value?)].into(),
    };
    let facts = Facts { id: uid % (1 << step::FILE_ID_BITS), kind, permissions, uid, gid, xattrs, target };
    tree.insert(path, SeenFile { facts, links, contents });
    Ok(())
}

/// Makes every file longer, in one way or the other, and then writes a new one and syncs.
fn work(file_system: &FileSystem, tree: &FileTree, grows_by_writing: bool) -> Result<()> {
    let (user, root) = (&User { uid: u32::MAX - 1, ..User::ROOT }, file_system.root());
    let find = |path: &String| file_system.resolve(user, root, path.as_bytes(), FollowLast::No);
    let files = || tree.iter().filter(|(_, seen)| seen.facts.kind == FileKind::File).map(|(path, _)| path);
    for path in files() {
        match grow(file_system, &find(path)?, grows_by_writing) {
            Err(Error::NoSpace) if grows_by_writing => {}
            grown => grown?,
        }
    }
    if file_system.usage()?.free_blocks < 16 {
        for path in files() {
            let (parent, name) = file_system.resolve_parent(user, root, path.as_bytes())?;
            file_system.unlink(user, parent.inode(), name)?;
        }
    }
    let new = file_system.create(user, root, b"new work", &NewFile::of(FileKind::File, 0o600))?;
    let (inode, bytes) = (new.reference.inode(), step::bytes(0, PROBE_BYTES));
    file_system.write(user, inode, 0, &bytes)?;
    file_system.sync()?;
    let is_whole = *file_system.read(user, inode, 0, PROBE_BYTES)? == *bytes;
    if is_whole { Ok(()) } else { Err(Error::Invalid("a new file reads back wrong")) }
}

fn grow(file_system: &FileSystem, file: &Entry, by_writing: bool) -> Result<()> {
    let Metadata { inode, size, .. } = file.metadata;
    let end = size + PROBE_BYTES as u64;
    if by_writing {
        file_system.write(&User::ROOT, inode, end, b"x")?;
    } else {
        let resize = SetMetadata { size: Some(end), ..Default::default() };
        file_system.set_metadata(&User::ROOT, inode, &resize)?;
    }
    let is_blank = *file_system.read(&User::ROOT, inode, size, PROBE_BYTES)? == [0; PROBE_BYTES];
    if is_blank { Ok(()) } else { Err(Error::Invalid("a file that grew shows bytes from past its old end")) }
}
