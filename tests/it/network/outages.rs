//! Mounts whose server dies, falls silent, or comes back changed.

use std::fs::File;
use std::io::Write;

use nix::sys::signal::Signal;

use super::rig::{Rig, stop};
use crate::support::{Run, Running, eventually};

/// Copies 96 MiB in and out again. The server is killed and started again, several times each way.
fn a_copy_outlives_restarts(rig: &Rig, disk: &str, start: impl Fn() -> Running) {
    rig.sh("platterfs mkfs disk.img --size 160M; head -c 96M /dev/urandom >source");
    let mut server = start();
    rig.mount(disk, "-o cache=4M");
    let source = rig.read("source");
    std::thread::scope(|scope| {
        let (progress, milestones) = std::sync::mpsc::sync_channel(0);
        scope.spawn(move || {
            let mut file = File::create(rig.path("mnt/copy")).unwrap();
            for piece in source.chunks(20 << 20) {
                file.write_all(piece).unwrap();
                progress.send(()).unwrap();
            }
            file.sync_all().unwrap();
        });
        for () in milestones {
            server.signal(Signal::SIGKILL);
            eventually("the server dies", || server.has_ended());
            server = start();
        }
    });
    rig.sh("platterfs unmount mnt");
    rig.mount(disk, "-o cache=4M");
    drop(server);
    let compare = rig.spawn("cmp source mnt/copy");
    let _server = start();
    compare.wait().exits(0);
    rig.sh(&format!("platterfs unmount mnt; platterfs fsck {disk}"));
}

#[test]
fn a_large_copy_outlives_kill_9_of_our_server() {
    let rig = Rig::new();
    a_copy_outlives_restarts(&rig, "tcp://$TEXT", || rig.serve(""));
}

#[test]
fn a_large_copy_outlives_a_server_that_dies_with_its_cache() {
    let rig = Rig::new();
    a_copy_outlives_restarts(&rig, "nbd://$NBD", || {
        rig.serve_stock("nbdkit", "--filter=cache file disk.img")
    });
}

/// A mount with one fsynced file and one that is not.
fn busy_mount(rig: &Rig, options: &str) -> Running {
    rig.sh("platterfs mkfs disk.img --size 16M");
    let server = rig.serve("");
    rig.mount("tcp://$TEXT", options).sh("seq 9999 >mnt/kept; sync mnt/kept mnt; seq 9999 >mnt/loose");
    server
}

fn fails_with_eio(rig: &Rig) {
    // Not in this process, where another test's child could inherit the file and keep the mount busy.
    let late = rig.command("LC_ALL=C dd if=/dev/null of=mnt/late conv=fsync").run();
    let fails_at = |step| late.stderr.contains(&format!("{step} 'mnt/late': Input/output error"));
    assert!(fails_at("failed to open") || fails_at("fsync failed for"), "{late:#?}");
    let unmount = rig.command("platterfs unmount mnt").run();
    assert!(rig.fails("grep -F \"$PWD/mnt\" /proc/self/mounts"), "{unmount:#?}");
}

fn gives_eio_and_a_consistent_disk(signal: Signal) {
    let rig = Rig::new();
    // This also limits each request to the healthy server, so it is no less than the default.
    let server = busy_mount(&rig, "-o reconnect=31,commit=600,log=log");
    server.signal(signal);
    fails_with_eio(&rig);
    drop(server);
    rig.sh("grep 'gave up after 31s' log; platterfs fsck disk.img");
    rig.mount("disk.img", "").sh("seq 9999 | cmp - mnt/kept; platterfs unmount mnt");
}

#[test]
fn a_server_that_stays_dead_or_silent_gives_eio_and_a_consistent_disk() {
    std::thread::scope(|scope| {
        for signal in [Signal::SIGKILL, Signal::SIGSTOP] {
            scope.spawn(move || gives_eio_and_a_consistent_disk(signal));
        }
    });
}

#[test]
fn a_disk_that_was_mounted_repaired_or_formatted_meanwhile_is_left_alone() {
    for (meanwhile, logged) in [
        ("mkdir other; platterfs mount disk.img other; platterfs unmount other", "mounted or repaired"),
        (
            "dd if=/dev/zero of=disk.img bs=4K seek=1 count=1 conv=notrunc; platterfs fsck -y disk.img || [ $? = 1 ]",
            "mounted or repaired",
        ),
        ("platterfs mkfs --force disk.img", "formatted or replaced"),
    ] {
        let rig = Rig::new();
        drop(busy_mount(&rig, "-o log=log,commit=600"));
        rig.sh(&format!("{meanwhile}; cp disk.img before"));
        let _server = rig.serve("");
        fails_with_eio(&rig);
        rig.sh(&format!("cmp disk.img before; grep '{logged}' log"));
    }
}

#[test]
fn an_idle_mount_takes_its_lock_again() {
    let rig = Rig::new();
    stop(busy_mount(&rig, ""));
    let _server = rig.serve("");
    eventually("the lock is back", || rig.fails("echo R 0 | platterfs disk shell $TEXT"));
    rig.sh("platterfs unmount mnt; platterfs fsck tcp://$TEXT");
}

#[test]
fn a_server_whose_image_is_truncated_refuses_every_request() {
    let rig = Rig::new();
    let server = busy_mount(&rig, "-o commit=600");
    rig.sh("head -c 2M /dev/urandom >mnt/large; platterfs unmount mnt");
    rig.mount("tcp://$TEXT", "-o noatime,commit=600").sh("stat mnt/large");
    rig.sh("truncate -s 0 disk.img; truncate -s 16M disk.img");
    rig.command("cat mnt/large").run().refuses(1, "Input/output error");
    fails_with_eio(&rig);
    rig.connect().send("R 9\nW 0 9 1 x\n").expect("No\nNo\n");
    server.signal(Signal::SIGTERM);
    assert!(server.wait().stderr.contains("truncated the image"));
    assert!(rig.read("disk.img").iter().all(|&byte| byte == 0));
}
