//! sync(2), syncfs(2) and remounts: root's mount hears of them, and any other commits when it is idle.

use std::fs;
use std::time::{Duration, Instant};

use super::mappings::MAPPER;
use crate::support::{Disk, OrdinaryUser, Run, eventually, isolated, require_root};

/// `durable FILE` prints what a copy of the image has in a file.
const PRELUDE: &str = r#"
    mkdir mnt
    durable() { cp disk.img copy.img; rm -f got; echo "get $1 got" | platterfs shell copy.img >/dev/null; cat got; }
    kind() { findmnt -no FSTYPE mnt; }
"#;

#[track_caller]
fn prints(script: &str, expected: &str) {
    require_root();
    let disk = Disk::new("--size 16M");
    assert_eq!(isolated(&disk.scratch.sh(&format!("{PRELUDE}{script}"))).succeeds(), expected);
}

/// With `commit=`, nothing but the sync can have written the changes.
fn keeps_changes_and_stores(options: &str, syncs: &[&str]) {
    let mut script = format!("platterfs mount disk.img mnt -o commit=999,{options}\n{MAPPER}");
    for (round, sync) in syncs.iter().enumerate() {
        script += &format!(
            "echo {round} >mnt/new; ask 'pages[:] = b\"{round}\" * len(pages)'; {sync}
             test $(durable new) = {round}; durable file | tr -dc {round} | wc -c\n"
        );
    }
    prints(&script, &"1048576\n".repeat(syncs.len()));
}

#[test]
fn syncfs_and_a_remount_by_the_system_call_keep_changes_and_stores_as_root() {
    let remount =
        "python3 -c 'import ctypes; assert ctypes.CDLL(None).mount(None, b\"mnt\", None, 32, None) == 0'";
    keeps_changes_and_stores("rw", &["sync -f mnt", remount]);
    keeps_changes_and_stores("writeback", &["sync -f mnt"]);
    // The pages come so slowly that they have to be collected.
    keeps_changes_and_stores("cache=256K,seek-delay=1ms", &["sync -f mnt"]);
}

#[test]
fn the_hosts_sync_keeps_changes_and_stores_whoever_calls_it_as_root() {
    keeps_changes_and_stores("rw", &["sync", "setpriv --reuid 1000 --regid 1000 --clear-groups sync"]);
}

#[test]
fn an_unmount_by_the_system_call_waits_for_the_disk_as_root() {
    let script = "platterfs mount disk.img mnt -o commit=999,seek-delay=1ms; echo kept >mnt/file
                  umount -i mnt; durable file";
    prints(script, "kept\n");
}

#[test]
fn a_sync_leaves_the_kernels_cache_alone_as_root() {
    let script = "platterfs mount disk.img mnt -o log=log; head -c 64K /dev/zero >mnt/file; cat mnt/file >/dev/null
                  : >log; sync -f mnt; cat mnt/file >/dev/null; grep -c '] syncfs' log; grep -c '] read ' log || true";
    prints(script, "1\n0\n");
}

#[test]
fn a_stall_fails_a_sync_of_its_mount_and_of_one_whose_image_is_on_it_as_root() {
    let script = "
        platterfs mount disk.img mnt; platterfs mkfs -q mnt/inner.img --size 4M
        mkdir inner; platterfs mount mnt/inner.img inner; echo one >mnt/file; echo two >inner/file
        platterfs fault mnt add stall >/dev/null
        sync -f inner 2>&1 | grep -c Input/output >said & sync -f mnt 2>&1 | grep -c Input/output || true
        wait; cat said; platterfs fault mnt clear; sync -f inner mnt; durable file
        platterfs unmount inner; platterfs unmount mnt";
    prints(script, "1\n1\none\n");
}

#[test]
fn a_stall_fails_a_sync_that_finds_stores_and_loses_none_as_root() {
    // Nothing has been written yet, so the first store needs a bitmap from the disk.
    let script = format!(
        "platterfs mount disk.img mnt -o commit=999,readahead=0; {MAPPER} ask 'pages[:] = b\"x\" * len(pages)'
         platterfs fault mnt add stall >/dev/null; (sleep 30; platterfs fault mnt clear) >/dev/null &
         sync -f mnt 2>&1 | grep -c Input/output || true
         platterfs fault mnt clear; sync -f mnt; durable file | tr -dc x | wc -c"
    );
    prints(&script, "1\n1048576\n");
}

#[test]
fn the_mount_table_names_the_disk_and_only_a_mount_that_wants_syncs_has_a_device_as_root() {
    let script = r#"
        for options in volatile nosyncfs; do platterfs mount disk.img mnt -o $options; kind; umount mnt; done
        for name in "$PWD/disk.img" nbd://host:1/a /../b; do
            platterfs mount disk.img mnt -o "fsname=$name"; test "$(findmnt -no SOURCE mnt)" = "$name"
            losetup -j disk.img; platterfs unmount mnt
        done; ls"#;
    prints(script, "fuse.platterfs\nfuse.platterfs\ndisk.img\nmnt\n");
}

#[test]
fn no_loop_device_outlives_its_mount_as_root() {
    // The sequence number tells this use of a device from another test's next.
    let script = r#"
        for end in ':' 'kill -9 $!; wait $! || true'; do
            platterfs mount -f disk.img mnt & until platterfs stats mnt >/dev/null 2>&1; do sleep 0.01; done
            device=/sys/dev/block/$(findmnt -rno MAJ:MIN mnt); use=$(cat $device/diskseq 2>/dev/null || true)
            eval "$end"; platterfs unmount mnt
            while test "$(cat $device/diskseq 2>/dev/null || echo none)" = "$use"; do sleep 0.01; done
        done 2>/dev/null"#;
    prints(script, "");
}

#[test]
fn without_a_loop_device_roots_mount_commits_when_idle_as_root() {
    let script = "
        mkdir dev; mount -t tmpfs none dev; mknod dev/fuse c 10 229; mknod dev/null c 1 3; mount --bind dev /dev
        platterfs mount disk.img mnt; kind; echo kept >mnt/file; sync -f mnt
        until platterfs stats mnt 2>/dev/null | grep -q 'commits *[1-9]'; do sleep 0.01; done
        test $SECONDS -lt 5; durable file";
    prints(script, "fuse.platterfs\nkept\n");
}

#[test]
fn an_ordinary_users_mount_commits_before_the_timer_with_the_stores_that_a_sync_sends() {
    let script = format!(
        "{PRELUDE} platterfs mkfs -q disk.img --size 16M; platterfs mount disk.img mnt; {MAPPER}
         ask pass; sync mnt/file; SECONDS=0; store 70000; sync -f mnt
         until durable file 2>/dev/null | grep -c hello >/dev/null; do sleep 0.05; done
         test $SECONDS -lt 5; quit; platterfs unmount mnt"
    );
    OrdinaryUser::new().sh(&script).succeeds();
}

#[test]
fn an_explicit_interval_or_volatile_turns_the_idle_commit_off() {
    let disks = [(); 3].map(|()| Disk::new("--size 16M"));
    let [timed, volatile, witness] =
        [0, 1, 2].map(|at| disks[at].mount(["nosyncfs,commit=999", "volatile", "nosyncfs"][at]));
    for round in 1..=2 {
        for mount in [&timed, &volatile, &witness] {
            mount.command("stats").arg("--reset").succeeds();
            fs::write(mount.join("file"), round.to_string()).unwrap();
        }
        eventually("the idle commit", || witness.stat("journal_commits") > 0.0);
        assert_eq!([timed.stat("journal_commits"), volatile.stat("journal_commits")], [0.0; 2]);
    }
}

#[test]
fn a_busy_mount_commits_no_more_often_even_if_it_mostly_reads() {
    let disk = Disk::new("--size 16M");
    let mount = disk.mount("nosyncfs");
    // A loaded machine may hold this thread up, and each such pause may bring a commit.
    let (mut last, mut pauses) = (Instant::now(), 0.0);
    for round in 0..8 {
        fs::write(mount.join("file"), round.to_string()).unwrap();
        for _ in 0..15 {
            let before = Instant::now();
            nix::sys::statfs::statfs(mount.path()).unwrap();
            std::thread::sleep(Duration::from_millis(10));
            pauses += f64::from(std::mem::replace(&mut last, before).elapsed() > Duration::from_millis(70));
        }
    }
    assert!(mount.stat("journal_commits") <= pauses + 1.0);
}
