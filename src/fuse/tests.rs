//! What only a mount inside the test's own process can show.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::SystemTime;

use tempfile::TempDir;

use super::{Mounted, Options, mount};
use crate::disk::{Geometry, MemoryDisk};
use crate::format::FileKind;
use crate::fs::{FileSystem, Format, NewFile, RenameMode, SetMetadata, User};

/// In this order, so that the directory is removed last.
struct Rig {
    _mounted: Mounted,
    files: Arc<FileSystem>,
    directory: TempDir,
}

fn rig(options: crate::fs::Options) -> Rig {
    let disk = Arc::new(MemoryDisk::new(Geometry::new(64, 128, 512).unwrap()));
    let format = Format::owned_by(nix::unistd::geteuid().as_raw(), nix::unistd::getegid().as_raw());
    crate::fs::format(disk.clone(), &format).unwrap();
    let (files, directory) = (FileSystem::mount(disk, options).unwrap(), tempfile::tempdir().unwrap());
    Rig { _mounted: mount(files.clone(), directory.path(), &Options::default()).unwrap(), files, directory }
}

#[test]
fn a_panic_fails_its_request_and_no_other() {
    static IS_BROKEN: AtomicBool = AtomicBool::new(false);
    let clock = || {
        assert!(!IS_BROKEN.load(SeqCst), "the clock is broken");
        SystemTime::now()
    };
    // On a synchronous mount every change runs on a worker.
    for synchronous in [false, true] {
        let rig = rig(crate::fs::Options { clock, synchronous, ..Default::default() });
        let path = rig.directory.path().join("new");
        IS_BROKEN.store(true, SeqCst);
        for _ in 0..4 {
            assert_eq!(fs::create_dir(&path).unwrap_err().raw_os_error(), Some(libc::EIO));
        }
        IS_BROKEN.store(false, SeqCst);
        fs::create_dir(&path).unwrap();
    }
}

#[test]
fn the_kernel_sees_at_once_what_is_changed_beside_it() {
    let rig = rig(Default::default());
    let (files, root, path) = (&rig.files, rig.files.root(), |name| rig.directory.path().join(name));
    let names =
        || fs::read_dir(path("")).unwrap().map(|entry| entry.unwrap().file_name()).collect::<Vec<_>>();
    assert!(!path("a").exists() && !path("b").exists() && names().is_empty());

    let file = files.create(&User::ROOT, root, b"a", &NewFile::of(FileKind::File, 0o666)).unwrap();
    let inode = file.metadata.inode;
    assert_eq!(names(), ["a"]);
    let mut open = File::options().read(true).append(true).open(path("a")).unwrap();
    let contents = |open: &File| {
        let mut bytes = [0; 64];
        let count = open.read_at(&mut bytes, 0).unwrap();
        String::from_utf8_lossy(&bytes[..count]).into_owned()
    };
    open.write_all(b"one ").unwrap();
    assert_eq!(contents(&open), "one ");
    files.write(&User::ROOT, inode, 0, b"ONE two ").unwrap();
    open.write_all(b"three").unwrap();
    assert_eq!(contents(&open), "ONE two three");

    let set = SetMetadata { size: Some(3), permissions: Some(0o606), ..Default::default() };
    files.set_metadata(&User::ROOT, inode, &set).unwrap();
    open.write_all(b"!").unwrap();
    assert_eq!((contents(&open).as_str(), open.metadata().unwrap().mode() & 0o777), ("ONE!", 0o606));

    files.rename(&User::ROOT, (root, b"a"), (root, b"b"), RenameMode::Replace).unwrap();
    assert!(!path("a").exists() && path("b").exists() && names() == ["b"]);
    files.unlink(&User::ROOT, root, b"b").unwrap();
    assert!(!path("b").exists() && names().is_empty());
    assert_eq!((contents(&open).as_str(), open.metadata().unwrap().nlink()), ("ONE!", 0));
}
