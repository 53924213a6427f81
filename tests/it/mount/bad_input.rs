//! Each mistake gets one line that names it, and changes nothing.

use std::fs::{self, File};

use crate::support::{Disk, Run, Scratch, isolated, require_root};

#[test]
fn mkfs_refuses_to_lose_data_or_to_make_a_disk_that_cannot_be() {
    let disk = Disk::new("--size 1M");
    fs::write(disk.scratch.join("essay"), "words ".repeat(100_000)).unwrap();
    let state = || disk.scratch.sh("cksum *").succeeds();
    let before = state();
    for (arguments, code, words) in [
        ("disk.img", 1, "--force"),
        ("essay", 1, "--force"),
        ("disk.img --force --size 2M", 1, "never resized"),
        ("disk.img --force --cylinders 16 --sectors 64", 1, "never resized"),
        ("new.img --size 100K", 1, "too small"),
        ("new.img --cylinders 2 --sectors 2", 1, "too small"),
        ("new.img --size 1M --cylinders 16 --sectors 64", 1, "the size or the geometry"),
        ("new.img --cylinders 16", 1, "together"),
        ("new.img --sector-size 300", 1, "256, 512"),
        ("new.img --size lots", 2, "not a size"),
        ("new.img --sise 1M", 2, "--size"),
        ("missing/new.img", 1, "missing/new.img"),
        (".", 1, "directory"),
        ("", 2, "DISK"),
    ] {
        disk.scratch.sh(&format!("platterfs mkfs {arguments}")).run().refuses(code, words);
    }
    assert_eq!(state(), before);
    disk.scratch.sh("platterfs mkfs disk.img --force").succeeds();
    assert_ne!(state(), before);
}

/// The disk's image, as a later release would write it: after the magic come the checksum and the version.
fn newer(disk: &Disk) -> Vec<u8> {
    let mut image = fs::read(&disk.image).unwrap();
    let (checksum, rest) = image[8..256].split_at_mut(4);
    rest[..4].copy_from_slice(&2u32.to_le_bytes());
    checksum.copy_from_slice(&crc32c::crc32c(rest).to_le_bytes());
    image
}

#[test]
fn mount_refuses_what_it_cannot_mount() {
    let disk = Disk::new("--size 4M");
    fs::write(disk.scratch.join("newer.img"), newer(&disk)).unwrap();
    let make = "mkdir mnt; truncate -s 4M blank.img ext4.img; PATH=$PATH:/sbin mkfs.ext4 -q ext4.img
                head -c 1M disk.img >short.img";
    disk.scratch.sh(make).succeeds();
    let state = || disk.scratch.sh("ls -A . mnt; cksum *.img").succeeds();
    let before = state();
    for (arguments, code, words) in [
        ("blank.img mnt", 1, "mkfs"),
        ("ext4.img mnt", 1, "ext"),
        ("short.img mnt", 1, "truncated"),
        ("newer.img mnt", 1, "version 2"),
        ("missing.img mnt", 1, "missing.img"),
        ("disk.img missing", 1, "missing: the mount point does not exist"),
        ("disk.img blank.img", 1, "not a directory"),
        ("disk.img mnt -o rw,fast", 2, "unknown option \"fast\""),
        ("disk.img mnt -o ro=1", 2, "unknown option"),
        ("disk.img mnt -o cache=big", 2, "option cache"),
        ("disk.img mnt -o cache-policy=psychic", 2, "option cache-policy"),
        ("disk.img mnt -o commit=-1", 2, "option commit"),
        ("disk.img mnt -o seek-delay=soon", 2, "option seek-delay"),
        ("disk.img mnt -o data=ordered,data=journal", 2, "option data=journal: ext4 has it"),
        ("disk.img mnt -o errors=panic", 2, "option errors=panic: ext4 has it"),
        ("disk.img mnt -o usrjquota=aquota.user", 2, "cannot honour"),
        ("disk.img mnt -o remount", 1, "no platterfs is mounted"),
        ("disk.img mnt -o log=missing/log", 1, "log missing/log"),
        ("disk.img mnt -o log=disk.img", 1, "log disk.img"),
        ("disk.img mnt -o trace=disk.img", 1, "trace"),
        ("disk.img", 2, "DIR"),
    ] {
        for foreground in ["", "-f"] {
            disk.scratch.sh(&format!("platterfs mount {arguments} {foreground}")).run().refuses(code, words);
        }
    }
    assert_eq!(state(), before);
}

#[test]
fn a_missing_fuse_device_is_named_as_root() {
    require_root();
    let disk = Disk::new("--size 4M");
    let script = "mkdir mnt; mount -t tmpfs none /dev; mknod /dev/null c 1 3; platterfs mount disk.img mnt";
    isolated(&disk.scratch.sh(script)).run().refuses(1, "cannot open /dev/fuse");
    disk.assert_clean();
}

#[test]
fn a_disk_in_use_is_refused_to_others_and_a_busy_mount_stays() {
    let disk = Disk::new("--size 4M");
    let mount = disk.mount("");
    fs::write(mount.join("file"), "kept").unwrap();
    disk.scratch.sh("mkdir other; platterfs mkfs other.img --size 1M").succeeds();
    for (command, code) in [
        ("mount disk.img other", 1),
        ("mount other.img mnt", 1),
        ("mkfs disk.img --force", 1),
        ("fsck -y disk.img", 8),
    ] {
        disk.scratch.sh(&format!("platterfs {command}")).run().refuses(code, "in use");
    }
    let open = File::open(mount.join("file")).unwrap();
    mount.command("unmount").run().refuses(1, "it is busy");
    drop(open);
    assert_eq!(fs::read(mount.join("file")).unwrap(), b"kept");
    mount.sh("mkdir inner; platterfs unmount inner").run().refuses(1, "not a mount point");
    mount.unmount();
    disk.assert_clean();
}

#[test]
fn commands_for_a_mount_refuse_any_other_directory() {
    let scratch = Scratch::new();
    for command in ["unmount .", "stats .", "fault . list", "powercut ."] {
        scratch.sh(&format!("platterfs {command}")).run().refuses(1, "no platterfs is mounted there");
    }
    scratch.sh("platterfs unmount missing").run().refuses(1, "missing: No such file");
    scratch.sh("platterfs fsck --wrong").run().refuses(8, "--wrong");
    scratch.sh("platterfs wrong").run().refuses(2, "wrong");
}
