//! Many threads at once.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use super::*;

#[test]
fn a_reader_racing_an_append_never_sees_zeros() {
    let disk = formatted(64, 2048, 512);
    let options = Options { cache_bytes: 0, commit_interval: Duration::from_millis(1), ..Options::default() };
    let fs = FileSystem::mount(slow(disk), options).unwrap();
    let (file, done) = (new_file(&fs, "log"), AtomicBool::new(false));
    thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(SeqCst) {
                let size = fs.metadata(file.inode()).unwrap().size;
                let tail = fs.read(ROOT, file.inode(), size.saturating_sub(9000), 30_000).unwrap();
                assert!(tail.len() as u64 >= size.min(9000) && !tail.contains(&0));
            }
        });
        let written =
            (0..5000).try_for_each(|index| fs.write(ROOT, file.inode(), index * 777, &[1; 777]).map(drop));
        done.store(true, SeqCst);
        written.unwrap();
    });
}

#[test]
fn of_racing_creates_and_removes_exactly_one_wins() {
    let (_, fs) = mounted(16);
    let winners = |attempt: &(dyn Fn(&[u8]) -> bool + Sync)| {
        let wins = || (0..500).filter(|number: &u32| attempt(number.to_string().as_bytes())).count();
        thread::scope(|scope| {
            [(); 4].map(|()| scope.spawn(wins)).map(|thread| thread.join().unwrap()).iter().sum::<usize>()
        })
    };
    assert_eq!(
        winners(&|name| fs.create(ROOT, fs.root(), name, &NewFile::of(FileKind::File, 0o644)).is_ok()),
        500
    );
    assert_eq!(winners(&|name| fs.unlink(ROOT, fs.root(), name).is_ok()), 500);
}

#[test]
fn other_files_work_while_one_waits_for_the_disk() {
    let (memory, fs) = mounted(64);
    let stuck = new_file(&fs, "stuck").inode();
    fs.write(ROOT, stuck, 0, &vec![1; 4 << 20]).unwrap();
    fs.close().unwrap();
    let disk = slow(memory);
    let fs = FileSystem::mount(disk.clone(), Options::default()).unwrap();
    assert_eq!(fs.read(ROOT, stuck, 0, 1).unwrap()[0], 1);
    thread::scope(|scope| {
        let stall = disk.stall(move |tag| tag.file == Some(stuck.0));
        let waiter = scope.spawn(|| fs.read(ROOT, stuck, 2 << 20, 1).unwrap()[0]);
        while disk.stalled_requests() == 0 {
            thread::yield_now();
        }
        assert_eq!(fs.read(&reader(), stuck, 0, 1).unwrap()[0], 1, "a hit in the same file");
        assert_errno(fs.read(&reader(), stuck, 2 << 20, 1), libc::EAGAIN);
        let other = new_file(&fs, "other");
        fs.write(ROOT, other.inode(), 0, b"free").unwrap();
        fs.fsync(ROOT, other.inode()).unwrap();
        assert!(!waiter.is_finished());
        drop(stall);
        assert_eq!(waiter.join().unwrap(), 1);
    });
}

#[test]
fn a_stalled_write_back_holds_no_other_file() {
    let disk = slow(formatted(16, 2048, 512));
    let fs = FileSystem::mount(disk.clone(), Options::default()).unwrap();
    let [stuck, other] = ["stuck", "other"].map(|name| new_file(&fs, name).inode());
    [stuck, other].iter().for_each(|&inode| assert!(fs.write(ROOT, inode, 0, b"dirty").is_ok()));
    thread::scope(|scope| {
        let stall = disk.stall(move |tag| tag.file == Some(stuck.0));
        scope.spawn(|| fs.sync().unwrap());
        while disk.stalled_requests() == 0 {
            thread::yield_now();
        }
        resize(&fs, other, 2).unwrap();
        fs.fsync(ROOT, other).unwrap();
        drop(stall);
    });
}

/// Each thread owns one byte value, so a block that reached the wrong file shows.
#[test]
fn threads_that_fill_a_small_disk_keep_their_own_bytes() {
    for_seeds(0..4, |seed| {
        let memory = formatted(3, 2048, 512);
        let disk: Arc<dyn Disk> = if seed % 2 == 0 { memory.clone() } else { slow(memory.clone()) };
        let options = Options {
            cache_bytes: (seed / 2) << 22,
            commit_interval: Duration::from_millis(2),
            ..Options::default()
        };
        let fs = FileSystem::mount(disk, options).unwrap();
        let empty = fs.usage().unwrap();
        thread::scope(|scope| {
            for worker in 0..8 {
                let fs = &*fs;
                scope.spawn(move || {
                    churn(fs, worker / 2 + 1, fastrand::Rng::with_seed(seed * 8 + u64::from(worker)))
                });
            }
        });
        fs.sync().unwrap();
        fs.list(ROOT, fs.root(), 2, 99)
            .unwrap()
            .iter()
            .for_each(|line| fs.unlink(ROOT, fs.root(), &line.name).unwrap());
        assert_eq!(fs.usage().unwrap(), empty);
        fs.close().unwrap();
        assert_clean(&*memory);
    });
}

fn churn(fs: &FileSystem, value: u8, mut rng: fastrand::Rng) {
    let (name, data) = ([b'a' + value], vec![value; 400_000]);
    for _ in 0..600 {
        let created = fs.create(ROOT, fs.root(), &name, &NewFile::of(FileKind::File, 0o644));
        let Ok(entry) = created.or_else(|_| fs.lookup(ROOT, fs.root(), &name)) else { continue };
        let (inode, offset) = (entry.metadata.inode, rng.u64(..900_000));
        let data = &data[..rng.choice([10, 5000, 400_000]).unwrap()];
        let result = match rng.u8(..12) {
            0..4 => fs.write(ROOT, inode, offset, data).map(drop),
            4 => resize(fs, inode, offset),
            5 => fs.fallocate(ROOT, inode, FallocateMode::PunchHole, offset, data.len() as u64).map(drop),
            6 => fs.replace_range(ROOT, inode, offset, 5000, data),
            7 => fs.fsync(ROOT, inode),
            8 => fs.unlink(ROOT, fs.root(), &name),
            _ => fs
                .read(ROOT, inode, offset, 50_000)
                .map(|read| assert!(read.iter().all(|&byte| byte == 0 || byte == value))),
        };
        assert!(matches!(result, Ok(()) | Err(Error::NoSpace | Error::NotFound)), "{result:?}");
    }
}

#[test]
fn a_reader_of_requests_leaves_other_files_pages_to_a_worker() {
    let options = Options { cache_bytes: 1 << 20, background_work: false, ..Options::default() };
    let fs = FileSystem::mount(formatted(16, 2048, 512), options).unwrap();
    let [file, other] = ["file", "other"].map(|name| new_file(&fs, name));
    for offset in [0, 240 << 10, 480 << 10] {
        fs.write(ROOT, other.inode(), offset, &[1; 240 << 10]).unwrap();
    }
    assert_errno(fs.write(&reader(), file.inode(), 0, &[2; 256 << 10]), libc::EAGAIN);
    fs.fsync(ROOT, other.inode()).unwrap();
    fs.write(&reader(), file.inode(), 0, &[2; 256 << 10]).unwrap();
}

#[test]
fn a_reader_of_requests_leaves_a_rename_that_may_be_slow_to_a_worker() {
    let (_disk, fs) = mounted(8);
    let files = ["new", "old"].map(|name| new_file(&fs, name));
    fs.write(ROOT, files[0].inode(), 0, b"dirty").unwrap();
    let rename = |mode| fs.rename(&reader(), (fs.root(), b"new"), (fs.root(), b"old"), mode);
    assert_errno(rename(RenameMode::Exchange), libc::EAGAIN);
    let flags = Some(crate::fs::format::InodeFlags::DIRECTORY_SYNC);
    fs.set_metadata(ROOT, fs.root(), &SetMetadata { flags, ..SetMetadata::default() }).unwrap();
    fs.write(ROOT, files[0].inode(), 0, b"dirty").unwrap();
    assert_errno(rename(RenameMode::Replace), libc::EAGAIN);
}
