//! How a daemon starts, logs and ends, and what is left when it is killed.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;

use nix::sys::signal::Signal;

use super::{await_fault, fault};
use crate::support::{Disk, Run, eventually, isolated, require_root};

#[test]
fn mount_returns_when_usable_and_keeps_no_pipe_open() {
    let disk = Disk::new("--size 16M");
    let script = r#"
        mkdir mnt; said=$(RUST_LOG=info platterfs mount disk.img mnt 2>&1); test -z "$said"
        echo hello >mnt/file; platterfs unmount mnt; ls mnt
        platterfs mount disk.img mnt; cat mnt/file; platterfs unmount mnt"#;
    assert_eq!(disk.scratch.sh(script).succeeds(), "hello\n");
}

#[test]
fn the_daemon_keeps_no_lock_or_pipe_of_its_callers() {
    let disk = Disk::new("--size 16M");
    let script = "
        mkdir mnt; flock lock platterfs mount disk.img mnt -o log=/dev/fd/7 7>log
        flock --nonblock lock true; mkdir mnt/made; platterfs unmount mnt; grep -c mkdir log
        platterfs mount disk.img mnt 3>&1 | timeout 60 cat; platterfs unmount mnt";
    assert_eq!(disk.scratch.sh(script).succeeds(), "1\n");
}

#[test]
fn a_hangup_unmounts_cleanly_except_under_nohup() {
    let disk = Disk::new("--size 16M");
    let start = |wrapper: &str| {
        let script = format!("mkdir -p mnt; exec {wrapper} platterfs mount -f disk.img mnt -o volatile");
        let daemon = disk.scratch.sh(&script).start();
        eventually("the mount", || disk.scratch.sh("platterfs stats mnt").run().code == 0);
        daemon
    };
    let daemon = start("env --default-signal=HUP");
    disk.scratch.sh("echo unsynced >mnt/file").succeeds();
    daemon.signal(Signal::SIGHUP);
    daemon.wait().exits(0);

    let daemon = start("nohup");
    let status = std::fs::read_to_string(format!("/proc/{}/status", daemon.pid())).unwrap();
    let ignored = status.lines().find_map(|line| line.strip_prefix("SigIgn:")).unwrap();
    assert_ne!(u64::from_str_radix(ignored.trim(), 16).unwrap() & 1 << (libc::SIGHUP - 1), 0);
    daemon.signal(Signal::SIGHUP);
    assert_eq!(disk.scratch.sh("cat mnt/file; platterfs unmount mnt").succeeds(), "unsynced\n");
    daemon.wait().exits(0);
}

#[test]
fn a_signal_unmounts_cleanly_even_when_busy_and_stalled() {
    let disk = Disk::new("--size 16M");
    for signal in [Signal::SIGINT, Signal::SIGTERM] {
        let mount = disk.mount("volatile");
        let mut open = File::create(mount.join(signal.as_str())).unwrap();
        open.write_all(b"unsynced").unwrap();
        fault(&mount, "add stall");
        let _syncing = mount.sh("touch other; sync other").start();
        await_fault(&mount);
        mount.daemon().signal(signal);
        mount.wait().exits(0);
        assert!(open.write_all(b"late").is_err());
        disk.assert_clean();
        assert_eq!(fs::read(disk.mount("ro").join(signal.as_str())).unwrap(), b"unsynced");
    }
}

#[test]
fn fsck_and_mount_wait_for_a_daemon_that_is_finishing() {
    let disk = Disk::new("--size 16M");
    for next in [
        "platterfs fsck -y disk.img",
        "platterfs mount disk.img mnt; test -s mnt/file; platterfs unmount mnt",
    ] {
        // The last writes take seconds, which is longer than any other holder is waited for.
        let mount = disk.mount("volatile,seek-delay=15ms");
        disk.scratch
            .sh(&format!("head -c 40K /dev/urandom >mnt/file; fusermount3 -u mnt; {next}"))
            .succeeds();
        mount.wait().exits(0);
    }
}

#[test]
fn unmounting_one_of_two_mounts_syncs_and_leaves_the_other_as_root() {
    require_root();
    let disk = Disk::new("--size 16M");
    let script = "
        mkdir mnt bound; platterfs mount disk.img mnt -o volatile; mount --bind mnt bound
        echo hello >mnt/file; platterfs unmount mnt
        cat bound/file; platterfs powercut bound
        platterfs mount disk.img mnt; cat mnt/file";
    assert_eq!(isolated(&disk.scratch.sh(script)).succeeds(), "hello\nhello\n");
}

#[test]
fn force_ends_the_mount_of_a_daemon_that_does_not_answer_as_root() {
    require_root();
    let disk = Disk::new("--size 16M");
    let mount = disk.mount("volatile");
    fs::write(mount.join("file"), "unsynced").unwrap();
    let root = File::open(mount.path()).unwrap();
    mount.daemon().signal(Signal::SIGSTOP);
    mount.command("unmount").arg("--force").succeeds();
    assert_eq!(nix::sys::statfs::fstatfs(&root).err(), Some(nix::errno::Errno::ENOTCONN));
    mount.daemon().signal(Signal::SIGCONT);
    mount.wait().exits(0);
    assert_eq!(fs::read(disk.mount("").join("file")).unwrap(), b"unsynced");
}

fn contents(number: usize) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(number as u64);
    let mut bytes = vec![0; random.usize(1..100_000)];
    random.fill(&mut bytes);
    bytes
}

/// Saves numbered files until the daemon dies, and counts those that were synced.
fn save_files(root: &Path, saved: &AtomicUsize) -> io::Result<()> {
    for number in (saved.load(SeqCst)..).take(200) {
        let mut file = File::create(root.join("new"))?;
        file.write_all(&contents(number))?;
        file.sync_all()?;
        fs::rename(root.join("new"), root.join(number.to_string()))?;
        File::open(root)?.sync_all()?;
        saved.store(number + 1, SeqCst);
    }
    Ok(())
}

#[test]
fn kill_9_again_and_again_loses_nothing_that_was_synced() {
    let (disk, saved) = (Disk::new("--size 512M"), AtomicUsize::new(0));
    for round in 0..12 {
        let mount = disk.mount(if round % 2 == 0 { "" } else { "cache=256K" });
        let (root, target) = (mount.path().to_owned(), saved.load(SeqCst) + 3 + round);
        for number in 0..saved.load(SeqCst) {
            assert!(fs::read(root.join(number.to_string())).unwrap() == contents(number), "file {number}");
        }
        let churn = mount
            .sh("while :; do rm -rf junk; mkdir -p junk/a/b; head -c 300K /dev/zero >junk/a/f; done")
            .start();
        thread::scope(|scope| {
            scope.spawn(|| save_files(&root, &saved));
            eventually("more files", || saved.load(SeqCst) >= target);
            mount.daemon().signal(Signal::SIGKILL);
        });
        drop(churn);
        mount.kill();
        disk.assert_clean();
    }
}

#[test]
fn a_dead_mount_is_named_by_commands_and_cleared_by_the_next_mount() {
    let disk = Disk::new("--size 16M");
    let mount = disk.mount("");
    mount.sh("echo kept >file; sync file").succeeds();
    mount.daemon().signal(Signal::SIGKILL);
    eventually("the daemon to die", || nix::sys::statfs::statfs(mount.path()).is_err());
    mount.command("stats").run().refuses(1, "its daemon has died");
    let script = "platterfs mount disk.img mnt; cat mnt/file; platterfs unmount mnt; ls mnt";
    assert_eq!(disk.scratch.sh(script).succeeds(), "kept\n");
}

#[test]
fn the_log_has_one_line_for_each_operation_and_names_stay_text() {
    let disk = Disk::new("--size 16M");
    let mount = disk.mount("log=log");
    mount.sh(r"printf hello >$'a\n\e[2J\xff'; mkdir d; touch d/f; ! rmdir d").succeeds();
    mount.unmount();
    let log = fs::read_to_string(disk.scratch.join("log")).unwrap();
    let count = |start, end| log.lines().filter(|line| line.contains(start) && line.contains(end)).count();
    assert_eq!(count("] create ", r#"name="a\n\x1b[2J\xff" mode=100666"#), 1, "{log}");
    assert_eq!(count("] write ", "= 5 bytes"), 1, "{log}");
    assert_eq!(count("] rmdir ", "= ENOTEMPTY"), 1, "{log}");
    assert_eq!(count("INFO ] ", " = "), log.lines().count(), "{log}");

    let script = "RUST_LOG=debug platterfs mount disk.img mnt 2>stderr; rm mnt/d/f; platterfs unmount mnt
                  grep -ci unlink stderr";
    assert_eq!(disk.scratch.sh(script).succeeds(), "1\n");
}

#[test]
fn a_signal_unmounts_a_mount_that_has_moved() {
    let disk = Disk::new("--size 16M");
    let daemon = disk.scratch.sh("mkdir -p old/mnt; exec platterfs mount -f disk.img old/mnt").start();
    eventually("the mount", || disk.scratch.sh("platterfs stats old/mnt").run().code == 0);
    disk.scratch.sh("mv old new").succeeds();
    daemon.signal(Signal::SIGTERM);
    daemon.wait().exits(0);
    disk.scratch.sh("rmdir new/mnt").succeeds();
}
