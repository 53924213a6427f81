//! What only a mount inside the test's own process can show.

use std::ffi::{CStr, CString};
use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::fd::FromRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant, SystemTime};

use tempfile::TempDir;

use super::{KernelOptions, Mounted, mount};
use crate::disk::{Geometry, MemoryDisk};
use crate::fs::format::{FileKind, InodeNo};
use crate::fs::{FileSystem, Format, NewFile, RenameMode, SetMetadata, User};
use crate::seeds::for_seeds;

/// In this order, so that the directory is removed last.
pub struct TestMount {
    mounted: Mounted,
    files: Arc<FileSystem>,
    pub directory: TempDir,
}

pub fn rig(options: crate::fs::Options) -> TestMount {
    let disk = Arc::new(MemoryDisk::new(Geometry::new(64, 128, 512).unwrap()));
    let format = Format::owned_by(nix::unistd::geteuid().as_raw(), nix::unistd::getegid().as_raw());
    crate::fs::format(disk.clone(), &format).unwrap();
    let (files, directory) = (FileSystem::mount(disk, options).unwrap(), tempfile::tempdir().unwrap());
    TestMount {
        mounted: mount(files.clone(), directory.path(), &KernelOptions::default()).unwrap(),
        files,
        directory,
    }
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

/// A read that ends inside the size that the kernel remembers does not make it ask for the true one.
#[test]
fn an_open_file_is_true_after_any_changes_from_both_sides() {
    let rig = rig(Default::default());
    let (files, path) = (&rig.files, rig.directory.path().join("file"));
    for_seeds(0..20, |seed| {
        let mut rng = fastrand::Rng::with_seed(seed);
        let in_place = File::create(&path).unwrap();
        let mut open = File::options().read(true).append(true).open(&path).unwrap();
        let inode = files.lookup(&User::ROOT, files.root(), b"file").unwrap().metadata.inode;
        let mut model = Vec::new();
        for step in 0..500 {
            let length = rng.choice([1, 9, 700, 4096, 10_000]).unwrap();
            let data: Vec<u8> = (0..length).map(|_| rng.u8(1..)).collect();
            let offset = rng.usize(..=model.len().min(30_000) + 5000);
            let put = |model: &mut Vec<u8>| {
                model.resize(model.len().max(offset + length), 0);
                model[offset..offset + length].copy_from_slice(&data);
            };
            match rng.u8(..9) {
                0 => {
                    files.write(&User::ROOT, inode, offset as u64, &data).unwrap();
                    put(&mut model);
                }
                1 | 2 => {
                    let set = SetMetadata { size: Some(offset as u64), ..Default::default() };
                    files.set_metadata(&User::ROOT, inode, &set).unwrap();
                    model.resize(offset, 0);
                }
                3 => {
                    in_place.write_all_at(&data, offset as u64).unwrap();
                    put(&mut model);
                }
                4 | 5 => {
                    open.write_all(&data).unwrap();
                    model.extend(data);
                }
                _ => {
                    let (mut bytes, offset) = (vec![0; length], model.len().saturating_sub(offset));
                    let count = open.read_at(&mut bytes, offset as u64).unwrap();
                    let expected = &model[offset..model.len().min(offset + length)];
                    assert_eq!(count, expected.len(), "step {step}");
                    assert!(bytes[..count] == *expected, "step {step}: wrong bytes from {offset} on");
                }
            }
        }
    });
}

#[test]
fn an_open_file_is_true_once_a_race_of_appends_with_a_shell_is_over() {
    let rig = rig(Default::default());
    let (files, path) = (&rig.files, rig.directory.path().join("log"));
    let open = File::options().read(true).append(true).create(true).open(path).unwrap();
    let inode = InodeNo(open.metadata().unwrap().ino());
    for round in 0..200 {
        rig.mounted.with_shell(|| {
            std::thread::scope(|scope| {
                scope.spawn(|| (1..20).for_each(|byte| (&open).write_all(&[byte; 3000]).unwrap()));
                scope.spawn(|| (0..20).for_each(|page| _ = open.read_at(&mut [0], page * 4096).unwrap()));
                let set = SetMetadata { size: Some(round * 397 % 70_000), ..Default::default() };
                files.set_metadata(&User::ROOT, inode, &set).unwrap();
            })
        });
        let truth = files.read(&User::ROOT, inode, 0, 1 << 20).unwrap();
        let mut seen = vec![0; truth.len()];
        open.read_exact_at(&mut seen, 0).unwrap();
        assert!(seen == truth && open.read_at(&mut [0], seen.len() as u64).unwrap() == 0, "round {round}");
    }
}

#[test]
fn telling_the_kernel_a_size_leaves_no_trace() {
    let rig = rig(Default::default());
    let (files, path) = (&rig.files, rig.directory.path().join("program"));
    let new = NewFile::of(FileKind::File, 0o6755);
    let inode = files.create(&User::ROOT, files.root(), b"program", &new).unwrap().metadata.inode;
    // The kernel would forget a file that is not in use, and need no size.
    let in_use = File::open(&path).unwrap();
    let changes = Arc::new(AtomicUsize::new(0));
    let counter = Arc::clone(&changes);
    files.observe(Box::new(move |_, _| _ = counter.fetch_add(1, SeqCst)));
    files.write(&User::ROOT, inode, 0, b"text").unwrap();
    assert_eq!((changes.load(SeqCst), path.metadata().unwrap().mode() & 0o7777), (1, 0o6755));

    drop(in_use);
    fs::remove_file(path).unwrap();
    let began = Instant::now();
    while files.has_referenced_orphans() {
        assert!(began.elapsed() < Duration::from_secs(60), "the kernel still has the file");
        std::thread::sleep(Duration::from_millis(1));
    }
}

/// The kernel tells those who watch a directory of a chown of a setuid program, and so gives the name away.
#[test]
fn a_name_lent_to_a_file_is_of_no_use_to_others() {
    let rig = rig(Default::default());
    let files = &rig.files;
    let new = NewFile::of(FileKind::File, 0o4755);
    let inode = files.create(&User::ROOT, files.root(), b"program", &new).unwrap().metadata.inode;
    let _in_use = File::open(rig.directory.path().join("program")).unwrap();
    let directory = CString::new(rig.directory.path().to_str().unwrap()).unwrap();
    // SAFETY: the path outlives the call, and the new descriptor, which the assertion shows valid, has no other owner.
    let mut watcher = unsafe {
        let watcher = libc::inotify_init1(libc::IN_NONBLOCK);
        assert!(libc::inotify_add_watch(watcher, directory.as_ptr(), libc::IN_ATTRIB) >= 0);
        File::from_raw_fd(watcher)
    };
    // Room for one event with a lent name, and not for two.
    let mut event = [0; 400];
    std::thread::scope(|scope| {
        let writer =
            scope.spawn(|| (0..200).try_for_each(|_| files.write(&User::ROOT, inode, 0, b"text").map(drop)));
        let mut names_seen = 0;
        loop {
            let is_finished = writer.is_finished();
            let length = match watcher.read(&mut event) {
                Ok(length) => length,
                Err(_) if is_finished => break,
                Err(_) => continue,
            };
            names_seen += 1;
            let name = CStr::from_bytes_until_nul(&event[size_of::<libc::inotify_event>()..length]).unwrap();
            let path = rig.directory.path().join(name.to_str().unwrap());
            assert_eq!(File::open(path).unwrap_err().raw_os_error(), Some(libc::ENAMETOOLONG));
        }
        writer.join().unwrap().unwrap();
        assert!(names_seen > 0, "the kernel gave no name away");
    });
}
