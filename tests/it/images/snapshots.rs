//! `snapshot` of mounts that are in use.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use crate::network::rig::{Rig, stop};
use crate::support::{Disk, Mount, OrdinaryUser, Run, eventually};

const COUNTERS: u64 = 24;

/// Writes 1, 2, 3 and so on to the counters in turn, and churns names, until `last` is set to 0.
fn count(directory: &Path, last: &AtomicU64) {
    let files =
        Vec::from_iter((0..COUNTERS).map(|index| File::create(directory.join(index.to_string())).unwrap()));
    for number in 2.. {
        files[(number % COUNTERS) as usize].write_all_at(&u64::to_le_bytes(number).repeat(1024), 0).unwrap();
        fs::write(directory.join("new"), [1; 9000])
            .and_then(|()| fs::rename(directory.join("new"), directory.join("old")))
            .unwrap();
        if last.compare_exchange(number - 1, number, SeqCst, SeqCst).is_err() {
            return;
        }
    }
}

/// At any one moment the counters hold consecutive numbers. After a crash they need not.
fn shows_one_moment(mount: &Mount, image: &Path) {
    struct Stop<'a>(&'a AtomicU64);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(0, SeqCst);
        }
    }
    let (last, directory) = (AtomicU64::new(1), mount.path());
    std::thread::scope(|scope| {
        scope.spawn(|| count(directory, &last));
        let _stop = Stop(&last);
        eventually("each counter", || last.load(SeqCst) > 2 * COUNTERS);
        for _ in 0..4 {
            let written_before = last.load(SeqCst);
            mount.command("snapshot").arg(image).arg("--force").succeeds();
            let disk = platterfs::Disk::open(image).unwrap();
            assert_eq!(disk.check().unwrap(), [""; 0]);
            let files = disk.mount().unwrap();
            let mut numbers = Vec::from_iter((0..COUNTERS).map(|index| {
                let bytes = files.read(index.to_string()).unwrap();
                assert!(bytes == bytes[..8].repeat(1024), "a write is torn");
                u64::from_le_bytes(bytes[..8].try_into().unwrap())
            }));
            numbers.sort();
            let newest = numbers[COUNTERS as usize - 1];
            assert!(
                newest >= written_before && newest - numbers[0] == COUNTERS - 1,
                "{numbers:?}, {written_before}"
            );
        }
    });
}

#[test]
fn a_busy_mount_is_copied_as_of_one_moment() {
    let disk = Disk::new("--size 32M");
    let mount = disk.mount("");
    shows_one_moment(&mount, &disk.scratch.join("copy.img"));
    mount.unmount();
    disk.assert_clean();
}

#[test]
fn so_is_one_across_a_network() {
    let rig = Rig::new();
    rig.sh("platterfs mkfs disk.img --size 16M");
    let server = rig.serve("");
    for address in [format!("tcp://{}", rig.text), format!("nbd://{}", rig.nbd)] {
        let mount = Mount::new(address, &rig.path("mnt"), "");
        shows_one_moment(&mount, &rig.path("copy.img"));
        mount.unmount();
    }
    stop(server);
}

#[test]
fn it_has_mapped_stores_and_no_deleted_file_and_is_sparse_and_private() {
    let disk = Disk::new("--size 1G");
    for options in ["", "writeback", "volatile"] {
        let mount = disk.mount(options);
        let mapped = File::options()
            .read(true)
            .write(true)
            .create(true)
            .truncate(true)
            .open(mount.join("mapped"))
            .unwrap();
        mapped.set_len(5).unwrap();
        // SAFETY: no other program changes the file.
        let mut map = unsafe { memmap2::MmapMut::map_mut(&mapped) }.unwrap();
        map.copy_from_slice(b"store");
        let script =
            "exec 3>gone; head -c 8M /dev/urandom >&3; sync gone; rm gone; exec 4>open; echo -n unsynced >&4
            cd ..; umask 0; platterfs snapshot mnt copy.img --force; echo more >&3
            platterfs fsck -n copy.img >verdict; platterfs export copy.img -o - | tar xO";
        assert_eq!(mount.sh(script).succeeds(), "storeunsynced", "{options}");
        let verdict = fs::read_to_string(disk.scratch.join("verdict")).unwrap();
        assert!(verdict.contains("(3 inodes") && !verdict.contains("journal"), "{verdict}");
        let copy = fs::metadata(disk.scratch.join("copy.img")).unwrap();
        assert_eq!((copy.len(), copy.mode() & 0o777), (1 << 30, 0o600));
        assert!(copy.blocks() * 512 < 1 << 20, "{} blocks", copy.blocks());
        drop((map, mapped));
        mount.unmount();
    }
}

#[test]
fn an_ordinary_user_copies_a_read_only_mount_of_a_crashed_disk() {
    let script = "platterfs mkfs -q a.img --size 8M; mkdir mnt; platterfs mount a.img mnt
        echo kept >mnt/f; sync mnt/f; platterfs powercut mnt; cp a.img before
        platterfs mount a.img mnt -o ro; platterfs snapshot mnt b.img; platterfs unmount mnt
        cmp a.img before; platterfs fsck -n b.img >&2; platterfs export b.img -o - | tar xO";
    assert_eq!(OrdinaryUser::new().sh(script).succeeds(), "kept\n");
}

#[test]
fn a_stalled_disk_is_refused_at_once() {
    let disk = Disk::new("--size 8M");
    let mount = disk.mount("");
    disk.scratch
        .sh("platterfs fault mnt add stall; platterfs snapshot mnt copy.img")
        .run()
        .refuses(1, "clear the faults");
    disk.scratch.sh("platterfs fault mnt clear; test ! -e copy.img").succeeds();
    mount.unmount();
}
