//! chattr's flags, for callers that no kernel has checked.

use super::*;
use crate::fs::format::{Feature, InodeFlags, Superblock};

fn chattr(fs: &FileSystem, caller: &dyn Caller, inode: InodeNo, flags: InodeFlags) -> Result<Metadata> {
    fs.set_metadata(caller, inode, &SetMetadata { flags: Some(flags), ..SetMetadata::default() })
}

#[test]
fn an_append_only_file_grows_only_at_its_end() {
    let (disk, fs) = mounted(8);
    let (file, draft) = (new_file(&fs, "f"), fs.create_unnamed(ROOT, fs.root(), 0o600, 0).unwrap().reference);
    let inode = file.inode();
    fs.write(ROOT, inode, 0, b"one").unwrap();
    chattr(&fs, ROOT, inode, InodeFlags::APPEND).unwrap();
    fs.write(ROOT, inode, 3, b" two").unwrap();
    fs.replace_range(ROOT, inode, u64::MAX, 0, b" three").unwrap();
    assert_errno(fs.write(ROOT, inode, 12, b"xx"), libc::EPERM);
    assert_errno(fs.write(ROOT, inode, 14, b"x"), libc::EPERM);
    assert_errno(fs.replace_range(ROOT, inode, 0, 0, b"x"), libc::EPERM);
    assert_errno(fs.replace_range(ROOT, inode, 3, u64::MAX, b""), libc::EPERM);
    assert_errno(fs.replace_contents(ROOT, inode, &draft), libc::EPERM);
    assert_errno(resize(&fs, inode, 13), libc::EPERM);
    chattr(&fs, ROOT, inode, InodeFlags::IMMUTABLE).unwrap();
    assert_errno(fs.replace_range(ROOT, inode, u64::MAX, 0, b"x"), libc::EPERM);
    assert_eq!(contents(&fs, inode), b"one two three");
    fs.write(&Restorer, inode, 0, b"ONE").unwrap();
    fs.close().unwrap();
    assert_clean(&*disk);
}

#[test]
fn only_the_owner_sets_flags_and_only_root_those_that_protect() {
    let (_, fs) = mounted(8);
    let [owner, other] = [7, 8].map(|uid| User { uid, gid: uid, groups: Vec::new(), privileged: false });
    let file = new_file(&fs, "f");
    fs.set_metadata(ROOT, file.inode(), &SetMetadata { uid: Some(7), ..SetMetadata::default() }).unwrap();
    assert_errno(chattr(&fs, &other, file.inode(), InodeFlags::NO_DUMP), libc::EPERM);
    assert_errno(chattr(&fs, &owner, file.inode(), InodeFlags::APPEND), libc::EPERM);
    assert_errno(chattr(&fs, &owner, file.inode(), InodeFlags::DIRECTORY_SYNC), libc::EOPNOTSUPP);
    let changed = chattr(&fs, &owner, file.inode(), InodeFlags::NO_DUMP).unwrap();
    assert_eq!((changed.flags, changed.device), (InodeFlags::NO_DUMP, 0));
    chattr(&fs, ROOT, file.inode(), InodeFlags::IMMUTABLE).unwrap();
    assert_errno(chattr(&fs, &owner, file.inode(), InodeFlags::empty()), libc::EPERM);
}

#[test]
fn what_is_done_under_a_sync_directory_survives_a_power_cut() {
    let (disk, fs) = mounted(8);
    chattr(&fs, ROOT, fs.root(), InodeFlags::SYNC).unwrap();
    let inode = new_file(&fs, "f").inode();
    assert!(matches!(fs.write(&reader(), inode, 0, b"early"), Err(Error::WouldBlock)));
    fs.write(ROOT, inode, 0, b"kept").unwrap();
    fs.abandon();
    let fs = FileSystem::mount(disk, Options::default()).unwrap();
    assert_eq!(contents(&fs, fs.lookup(ROOT, fs.root(), b"f").unwrap().metadata.inode), b"kept");
}

#[test]
fn the_first_flag_sets_the_feature() {
    for flags in [InodeFlags::empty(), InodeFlags::NO_DUMP] {
        let (disk, fs) = mounted(8);
        chattr(&fs, ROOT, fs.root(), flags).unwrap();
        fs.close().unwrap();
        let mut sector = [0; 512];
        disk.read(Sector(0), &mut sector, Tag::of(crate::disk::Content::Superblock)).unwrap();
        let features = Superblock::parse(&sector).unwrap().features;
        assert_eq!(features.contains(Feature::InodeFlags), !flags.is_empty());
    }
}
