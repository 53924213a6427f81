//! `-o writeback`: what it gathers, what fsync still promises, and how a full disk is reported.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::time::{Duration, UNIX_EPOCH};

use nix::errno::Errno;
use nix::fcntl::{RenameFlags, renameat2};
use nix::sys::signal::Signal;
use nix::unistd::{Whence, close, lseek};

use crate::support::{Disk, Mount, Run, require_root};

fn cut_power(mount: Mount) {
    mount.command("powercut").succeeds();
    mount.wait();
}

#[test]
fn appends_are_gathered_into_few_requests() {
    let disk = Disk::new("--size 32M");
    let mount = disk.mount("writeback,log=log");
    let mut file = File::options().create(true).append(true).open(mount.join("file")).unwrap();
    (0..5000).for_each(|line| file.write_all(format!("{line:79}\n").as_bytes()).unwrap());
    close(file).unwrap();
    mount.unmount();
    let requests = fs::read_to_string(disk.scratch.join("log")).unwrap();
    assert!(requests.lines().count() < 500, "{requests}");
    assert_eq!(disk.mount("").sh("seq -f %79g 0 4999 | cmp - file && echo same").succeeds(), "same\n");
}

#[test]
fn a_power_cut_spares_what_was_fsynced_or_replaced_while_still_open() {
    let disk = Disk::new("--size 32M");
    let mount = disk.mount("writeback");
    mount.sh("echo old >replaced; sync replaced").succeeds();
    let [mut synced, mut draft] = ["synced", "draft"].map(|name| File::create(mount.join(name)).unwrap());
    synced.write_all(&[b's'; 70_001]).unwrap();
    draft.write_all(b"new\n").unwrap();
    fs::rename(mount.join("draft"), mount.join("replaced")).unwrap();
    // Any descriptor of the file will do.
    File::open(mount.join("synced")).unwrap().sync_data().unwrap();
    let modified = synced.metadata().unwrap().modified().unwrap();
    cut_power(mount);
    disk.assert_clean();
    let mount = disk.mount("");
    assert_eq!(fs::read(mount.join("synced")).unwrap(), [b's'; 70_001]);
    assert_eq!(fs::metadata(mount.join("synced")).unwrap().modified().unwrap(), modified);
    assert_eq!(fs::read(mount.join("replaced")).unwrap(), b"new\n");
}

#[test]
fn a_power_cut_spares_both_sides_of_an_exchange() {
    let disk = Disk::new("--size 32M");
    let mount = disk.mount("writeback");
    let mut files = ["a", "b"].map(|name| (File::create(mount.join(name)).unwrap(), name));
    files.iter_mut().for_each(|(file, name)| file.write_all(name.as_bytes()).unwrap());
    let root = File::open(mount.join(".")).unwrap();
    renameat2(&root, "a", &root, "b", RenameFlags::RENAME_EXCHANGE).unwrap();
    root.sync_all().unwrap();
    cut_power(mount);
    assert_eq!(disk.mount("").sh("cat a b").succeeds(), "ba");
}

#[test]
fn a_write_to_a_file_with_the_sync_flag_is_durable_at_once() {
    let disk = Disk::new("--size 32M");
    let mount = disk.mount("writeback");
    mount.sh("mkdir d; chattr +S d").succeeds();
    let mut file = File::create(mount.join("d/file")).unwrap();
    file.write_all(b"hello").unwrap();
    cut_power(mount);
    assert_eq!(disk.mount("").sh("cat d/file").succeeds(), "hello");
}

#[test]
fn a_full_disk_refuses_a_write_but_not_a_seek() {
    let disk = Disk::new("--size 8M");
    let mount = disk.mount("");
    mount.sh("touch empty; for round in 1 2; do cat /dev/zero >>full || sync full; done").succeeds();
    assert_eq!(mount.sh("stat -f -c %a .").succeeds(), "0\n");
    mount.unmount();
    let mount = disk.mount("writeback");
    let mut file = File::options().write(true).open(mount.join("empty")).unwrap();
    assert_eq!(lseek(&file, 0, Whence::SeekEnd), Ok(0));
    assert!(file.write_all(&[1; 1 << 20]).and_then(|()| file.sync_all()).is_err());
}

#[test]
fn a_signal_saves_and_dates_what_an_open_file_has_in_the_kernel() {
    let disk = Disk::new("--size 32M");
    let mount = disk.mount("writeback");
    let (mut file, long_ago) =
        (File::create(mount.join("file")).unwrap(), UNIX_EPOCH + Duration::from_secs(9));
    file.set_modified(long_ago).unwrap();
    file.write_all(b"unsynced").unwrap();
    let shown = file.metadata().unwrap().modified().unwrap();
    mount.daemon().signal(Signal::SIGTERM);
    mount.wait().exits(0);
    let mount = disk.mount("");
    assert_eq!(fs::read(mount.join("file")).unwrap(), b"unsynced");
    assert!(shown > long_ago);
    assert_eq!(fs::metadata(mount.join("file")).unwrap().modified().unwrap(), shown);
}

#[test]
fn data_that_is_only_in_the_kernel_is_not_taken_for_a_hole() {
    let disk = Disk::new("--size 32M");
    let mount = disk.mount("writeback");
    let file = File::create(mount.join("file")).unwrap();
    assert_eq!(file.metadata().unwrap().blocks(), 0);
    file.write_all_at(b"data", 1 << 20).unwrap();
    assert!(file.metadata().unwrap().blocks() > 0);
    assert_eq!(lseek(&file, 0, Whence::SeekData), Ok(1 << 20));
    assert_eq!(lseek(&file, 1 << 20, Whence::SeekHole), Ok((1 << 20) + 4));
}

#[test]
fn a_full_disk_fails_the_writer_whoever_else_closes_or_syncs_the_file() {
    let disk = Disk::new("--size 8M");
    let mount = disk.mount("writeback");
    let mut file = File::create(mount.join("file")).unwrap();
    // The first pages to be refused may fail a later write.
    file.write_all(&vec![1; 9 << 20]).ok();
    mount.sh("cat file >/dev/null").succeeds();
    mount.sh("sync file").run().refuses(1, "No space left on device");
    mount.sh("truncate -s 1M file; echo more >>file").succeeds();
    assert_eq!(close(file.try_clone().unwrap()), Err(Errno::ENOSPC));
    assert_eq!(file.sync_all().unwrap_err().kind(), ErrorKind::StorageFull);
    file.write_all_at(b"again", 0).and_then(|()| file.sync_all()).unwrap();
    close(file).unwrap();
    mount.unmount();
    disk.assert_clean();
}

#[test]
fn an_endless_writer_is_stopped_and_the_file_can_be_written_again() {
    let disk = Disk::new("--size 8M");
    let mount = disk.mount("writeback");
    let outcome = mount.sh("dd if=/dev/zero of=file bs=64K count=100000").run();
    assert!(outcome.stderr.contains("error writing 'file': No space left"), "{outcome:#?}");
    mount.sh("echo small | dd of=file conv=fsync").succeeds();
    mount.unmount();
}

#[test]
fn an_append_only_file_takes_appends_and_an_immutable_one_is_not_opened_as_root() {
    require_root();
    let disk = Disk::new("--size 8M");
    let script =
        "echo a | tee log >fixed; chattr +a log; chattr +i fixed; cat log >/dev/null; echo b >>log; sync log
                  (: 1<>log) 2>/dev/null || echo refused; (: >>fixed) 2>/dev/null || echo refused; cat log";
    assert_eq!(disk.mount("writeback").sh(script).succeeds(), "refused\nrefused\na\nb\n");
}

#[test]
fn a_write_drops_a_program_s_capabilities_as_root() {
    require_root();
    let disk = Disk::new("--size 8M");
    let script =
        "echo a >file; setfattr -n security.capability -v 0x0100000200200000000000000000000000000000 file
                  echo b >>file; getfattr -m - file";
    assert_eq!(disk.mount("writeback").sh(script).succeeds(), "");
}

#[test]
fn a_shell_is_refused_beside_it() {
    let disk = Disk::new("--size 8M");
    let mount = disk.mount("writeback");
    mount.command("shell").start_with_input(b"ls\n").wait().refuses(1, "-o writeback");
    mount.unmount();
}

/// Changes files in each way, twice within one tick of the kernel's clock, and prints the mtimes that stat shows.
const CHANGES: &str = r#"
import ctypes, itertools, mmap, os
page = mmap.mmap(-1, 4096)
changes = [
    lambda file, name: os.pwrite(file, b"x", 9),
    lambda file, name: os.pwrite(direct := os.open(name, os.O_WRONLY | os.O_DIRECT), page, 0) and os.close(direct),
    lambda file, name: os.ftruncate(file, 4000),
    lambda file, name: os.truncate(name, os.fstat(file).st_size),
    lambda file, name: os.posix_fallocate(file, 0, 30000),
    lambda file, name: ctypes.CDLL(None).fallocate(file, 3, ctypes.c_long(0), ctypes.c_long(100)),
    lambda file, name: os.copy_file_range(file, file, 100, 0, 2000),
]
for number, pair in enumerate(itertools.product(changes, repeat=2)):
    with open(name := f"{number:02}", "w+b", 0) as file:
        file.write(bytes(8192)), os.fsync(file)
        for change in pair:
            change(file.fileno(), name)
"#;

fn assert_mtimes_last(disk: &Disk, mount: Mount) {
    let shown = mount.sh("stat -c '%n %y' *").succeeds();
    mount.unmount();
    assert_eq!(disk.mount("").sh("stat -c '%n %y' *").succeeds(), shown);
}

#[test]
fn the_mtime_that_stat_shows_is_the_one_that_is_stored() {
    let disk = Disk::new("--size 16M");
    let mount = disk.mount("writeback");
    mount.sh("python3 -c \"$0\"; touch -d 2999-01-01 late").arg(CHANGES).succeeds();
    assert_mtimes_last(&disk, mount);
}

#[test]
fn a_write_that_passes_the_cache_by_shows_its_mtime_as_root() {
    require_root();
    let disk = Disk::new("--size 16M");
    let mount = disk.mount("writeback");
    let script = "for flag in a S; do touch -d 2001-01-01 $flag; chattr +$flag $flag; echo more >>$flag; done
                  find a S -newermt 2002-01-01";
    assert_eq!(mount.sh(script).succeeds(), "a\nS\n");
    assert_mtimes_last(&disk, mount);
}
