//! Many programs at once.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::sync::Barrier;
use std::thread;

use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};

use super::fault;
use crate::support::{Disk, Run, eventually};

const RACERS: usize = 4;

/// How many of the threads that try `attempt` at once succeed. The rest must fail with `errno`.
fn winners(errno: i32, attempt: impl Fn() -> io::Result<()> + Sync) -> usize {
    let start = Barrier::new(RACERS);
    let race = || {
        start.wait();
        attempt().inspect_err(|error| assert_eq!(error.raw_os_error(), Some(errno))).is_ok()
    };
    thread::scope(|scope| {
        let racers = [(); RACERS].map(|()| scope.spawn(race));
        racers.into_iter().map(|racer| usize::from(racer.join().unwrap())).sum()
    })
}

#[test]
fn of_racing_creates_or_removes_exactly_one_wins() {
    let disk = Disk::new("--size 16M");
    let mount = disk.mount("");
    let name = mount.join("name");
    for _ in 0..50 {
        assert_eq!(winners(libc::EEXIST, || File::create_new(&name).map(drop)), 1);
        assert_eq!(winners(libc::ENOENT, || fs::remove_file(&name)), 1);
        assert_eq!(winners(libc::EEXIST, || fs::create_dir(&name)), 1);
        assert_eq!(winners(libc::ENOENT, || fs::remove_dir(&name)), 1);
    }
    mount.unmount();
    disk.assert_clean();
}

#[test]
fn a_reader_racing_an_append_never_sees_zeros() {
    const RECORD: [u8; 3001] = [7; 3001];
    const TOTAL_BYTES: usize = 1000 * RECORD.len();
    let disk = Disk::new("--size 16M");
    let mount = disk.mount("cache=256K");
    let mut log = File::options().create(true).append(true).open(mount.join("log")).unwrap();
    thread::scope(|scope| {
        for flags in [0, libc::O_DIRECT] {
            let file = File::options().read(true).custom_flags(flags).open(mount.join("log")).unwrap();
            scope.spawn(move || {
                let (mut seen, mut buffer) = (0, vec![0; 512 << 10]);
                eventually("the whole log", || {
                    // O_DIRECT reads whole sectors.
                    let start = seen - seen % 512;
                    let count = file.read_at(&mut buffer, start as u64).unwrap();
                    assert!(buffer[..count].iter().all(|&byte| byte == 7), "wrong bytes after {seen}");
                    seen = start + count;
                    seen == TOTAL_BYTES
                });
            });
        }
        (0..TOTAL_BYTES / RECORD.len()).for_each(|_| log.write_all(&RECORD).unwrap());
    });
}

#[test]
fn cache_hits_go_on_while_many_requests_are_stalled() {
    const STALLED: usize = 12;
    let disk = Disk::new("--size 16M");
    let mount = disk.mount("");
    mount
        .sh(&format!("echo hot >hot; mkdir d; for n in $(seq {STALLED}); do seq $n 9000 >d/$n; done"))
        .succeeds();
    mount.unmount();

    // On a disk as quick as memory, the host's page cache serves as the cache for data.
    let mount = disk.mount("seek-delay=1,noatime,log=log");
    let hot = File::open(mount.join("hot")).unwrap();
    mount.sh("cat hot; ls -l . d").succeeds();
    fault(&mount, "add stall");
    let mut readers: Vec<_> = (1..=STALLED)
        .map(|n| mount.sh(&format!("echo 9000 >>d/{n}; sync d/{n}; tail -1 d/{n}")).start())
        .collect();
    readers.push(mount.sh("echo 9000 >new; sync new; cat new").start());
    eventually("a waiting worker for each script", || {
        super::of_each_thread(&mount, "comm", "worker").iter().filter(|name| !name.is_empty()).count()
            > STALLED
    });

    posix_fadvise(&hot, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED).unwrap();
    let hits = mount.stat("cache_hits");
    assert_eq!(
        mount.sh("cat hot; test ! -e missing; echo more >>hot; stat -c %s hot").succeeds(),
        "hot\n9\n"
    );
    assert!(mount.stat("cache_hits") > hits);
    assert!(!readers.iter_mut().any(|reader| reader.has_ended()));

    fault(&mount, "clear");
    readers.into_iter().for_each(|reader| assert_eq!(reader.wait().exits(0), "9000\n"));
}

#[test]
fn a_stalled_file_holds_up_no_other() {
    let disk = Disk::new("--size 16M");
    let mount = disk.mount("");
    mount.sh("seq 9000 >slow; seq 9000 >quick").succeeds();
    mount.unmount();

    let mount = disk.mount("");
    fault(&mount, "add stall --file slow");
    let mut slow = mount.sh("tail -1 slow").start();
    super::await_fault(&mount);
    assert_eq!(mount.sh("tail -1 quick; echo new >new; sync new").succeeds(), "9000\n");
    assert!(!slow.has_ended());
    fault(&mount, "clear");
    assert_eq!(slow.wait().exits(0), "9000\n");
}
