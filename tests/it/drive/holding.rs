//! One user of a disk at a time, and no race with a daemon that is finishing.

use nix::sys::signal::Signal;

use crate::support::{Disk, Mount, Run, eventually};

#[test]
fn a_mounted_disk_is_refused_under_any_name_but_can_be_observed() {
    let disk = Disk::new("--size 8M");
    let mount = disk.mount("");
    disk.scratch.sh("mkdir other; ln -s disk.img 'soft link'; ln disk.img hard").succeeds();
    let attempts = [
        ("mount disk.img other", 1, "mounted on"),
        ("mount disk.img other -o ro", 1, "mounted on"),
        ("mkfs --force 'soft link'", 1, "mounted on"),
        ("fsck -y hard", 8, "in use"),
        ("disk serve disk.img --stdio", 1, "in use"),
    ];
    let running = attempts.map(|(command, ..)| disk.scratch.sh(&format!("platterfs {command}")).start());
    for (attempt, (_, code, words)) in running.into_iter().zip(attempts) {
        attempt.wait().refuses(code, words);
    }
    disk.scratch.sh("platterfs inspect disk.img super").succeeds();
    mount.unmount();
    disk.assert_clean();
}

#[test]
fn readers_share_a_disk_and_keep_writers_out() {
    let disk = Disk::new("--size 8M");
    disk.scratch.sh("cp disk.img before; mkdir other").succeeds();
    let (first, second) = (disk.mount("ro"), Mount::new(&disk.image, &disk.scratch.join("second"), "ro"));
    disk.scratch.sh("platterfs fsck -n disk.img 2>said; test ! -s said").succeeds();
    first.unmount();
    disk.scratch.sh("platterfs mount disk.img other").run().refuses(1, "in use");
    second.unmount();
    disk.scratch.sh("cmp disk.img before").succeeds();
}

#[test]
fn a_mount_whose_image_is_overwritten_stops_writing() {
    for sector_size in [256, 512, 4096] {
        let disk = Disk::new(&format!("--size 8M --sector-size {sector_size}"));
        disk.scratch.sh("cp disk.img before").succeeds();
        let mount = disk.mount("commit=600");
        mount.sh("echo old >file; sync file; dd if=../before of=../disk.img conv=notrunc").succeeds();
        mount.sh("echo new >file; sync file").run().exits(1);
        mount.command("unmount").run();
        assert!(mount.wait().stderr.contains("taken the disk over"));
        disk.scratch.sh("cmp disk.img before").succeeds();
    }
}

#[test]
fn a_claim_is_erased_by_an_unmount_and_by_the_mount_after_a_crash() {
    for sector_size in [256, 512, 4096] {
        let disk = Disk::new(&format!("--size 8M --sector-size {sector_size}"));
        let is_claimed = || std::fs::read(&disk.image).unwrap()[256..4096].iter().any(|&byte| byte != 0);
        assert!(!is_claimed());
        let mount = disk.mount("");
        mount.sh("touch file; chattr +d file; sync file").succeeds();
        mount.kill();
        assert!(is_claimed());
        disk.assert_clean();
        disk.mount("").unmount();
        assert!(!is_claimed());
    }
}

#[test]
fn a_mount_is_found_whatever_bytes_its_names_have() {
    let disk = Disk::new("--size 1M");
    let script = r#"
        name=$'a, \\\n\xff'; mv disk.img "$name"; mkdir "m$name"; platterfs mount "$name" "m$name"
        trap 'platterfs unmount "m$name"' EXIT; platterfs mkfs --force "$name""#;
    disk.scratch.sh(script).run().refuses(1, r"/ma, \\\n\xff; unmount it first");
}

#[test]
fn a_repair_waits_for_the_last_writes_of_a_slow_mount() {
    let disk = Disk::new("--size 8M");
    let mount = disk.mount("commit=600,seek-delay=2ms");
    // Writing this out takes the head over 400 cylinders and back.
    mount.sh("head -c 6M /dev/zero >ballast; echo last words >file").succeeds();
    disk.scratch.sh("fusermount3 -u mnt && platterfs fsck -y disk.img").succeeds();
    mount.wait().exits(0);
    assert_eq!(disk.mount("").sh("cat file").succeeds(), "last words\n");
}

#[test]
fn a_daemon_that_has_not_noticed_its_unmount_is_waited_for() {
    let disk = Disk::new("--size 8M");
    // The unmount of a mount that hears syncs would itself wait for the daemon.
    let mount = disk.mount("commit=600,nosyncfs");
    mount.sh("echo last words >file").succeeds();
    mount.daemon().signal(Signal::SIGSTOP);
    disk.scratch.sh("fusermount3 -uz mnt").succeeds();
    // On a terminal it says that it waits, well after it would have given up on any other owner.
    let mut tree = disk.scratch.sh("script -qfec 'platterfs inspect disk.img tree' /dev/null").start();
    eventually("the wait", || tree.has_ended() || tree.stdout().contains("waiting for the last mount"));
    assert!(!tree.has_ended());
    mount.daemon().signal(Signal::SIGCONT);
    assert!(tree.wait().exits(0).contains("file"));
}
