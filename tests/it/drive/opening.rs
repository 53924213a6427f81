//! Making and opening images: a refusal is one line, and changes nothing.

use std::fs;

use crate::support::{Disk, Mount, OrdinaryUser, Run, Scratch, require_root};

/// Asserts that `command` is refused with `words`, and leaves `disk.img` as it was.
#[track_caller]
fn refused(scratch: &Scratch, command: &str, code: i32, words: &str) {
    let before = fs::read(scratch.join("disk.img")).ok();
    scratch.sh(&format!("mkdir -p mnt; platterfs {command}")).run().refuses(code, words);
    assert!(fs::read(scratch.join("disk.img")).ok() == before, "{command} changed the image");
}

#[test]
fn a_new_image_is_a_private_and_sparse_gibibyte() {
    let disk = Disk::new("");
    assert_eq!(disk.scratch.sh("stat -c '%a %s' disk.img").succeeds(), "600 1073741824\n");
    disk.scratch.sh("test $(stat -c %b disk.img) -lt 4096").succeeds();
}

#[test]
fn a_senseless_geometry_leaves_no_file() {
    let scratch = Scratch::new();
    for (arguments, words) in [
        ("--size 64K", "256 KiB"),
        ("--size 100T", "64 TiB"),
        ("--cylinders 2 --sectors 2", "too small"),
        ("--cylinders 0 --sectors 64", "at least one cylinder"),
    ] {
        refused(&scratch, &format!("mkfs disk.img {arguments}"), 1, words);
    }
}

#[test]
fn an_empty_or_blank_file_is_formatted_at_its_own_size() {
    for (make, size) in [
        (": >disk.img", 1 << 30),
        ("truncate -s 3M disk.img", 3 << 20),
        ("head -c 1000003 /dev/zero >disk.img", 1_000_003),
    ] {
        let scratch = Scratch::new();
        scratch.sh(&format!("{make}; platterfs mkfs disk.img; platterfs fsck disk.img")).succeeds();
        assert_eq!(scratch.join("disk.img").metadata().unwrap().len(), size);
    }
}

#[test]
fn data_anywhere_in_an_image_takes_force_to_erase() {
    for (fill, words) in [
        ("platterfs mkfs disk.img", "platterfs file system"),
        ("mkfs.ext4 -q disk.img", "ext4"),
        ("echo x | dd of=disk.img bs=1M seek=3 conv=notrunc", "holds data"),
    ] {
        let scratch = Scratch::new();
        scratch.sh(&format!("PATH=$PATH:/usr/sbin; truncate -s 8M disk.img; {fill}")).succeeds();
        refused(&scratch, "mkfs disk.img", 1, words);
        refused(&scratch, "mkfs disk.img --force --size 16M", 1, "never resized");
        refused(&scratch, "mkfs disk.img --force --cylinders 16 --sectors 64", 1, "never resized");
        scratch.sh("platterfs mkfs disk.img --force; platterfs fsck disk.img").succeeds();
    }
}

#[test]
fn what_cannot_be_opened_is_named() {
    for (spoil, words) in [
        ("rm disk.img", "no such image"),
        (": >disk.img", "not formatted"),
        ("rm disk.img; truncate -s 1M disk.img", "not formatted"),
        ("echo dear diary >disk.img", "not a platterfs disk"),
        ("PATH=$PATH:/usr/sbin; mkfs.ext4 -qF -E nodiscard disk.img", "ext4"),
        ("truncate -s 1M disk.img", "truncated"),
        ("rm disk.img; mkdir disk.img", "a directory"),
    ] {
        let disk = Disk::new("--size 8M");
        disk.scratch.sh(spoil).succeeds();
        refused(&disk.scratch, "mount disk.img mnt", 1, words);
        refused(&disk.scratch, "fsck -y disk.img", 8, words);
    }
    let scratch = Scratch::new();
    scratch.sh("mkfifo pipe; platterfs fsck pipe").run().refuses(8, "special file");
}

#[test]
fn a_write_protected_image_can_only_be_read() {
    let user = OrdinaryUser::new();
    user.sh("mkdir mnt; platterfs mkfs disk.img --size 1M; chmod 400 disk.img").succeeds();
    user.sh("platterfs mount disk.img mnt; platterfs unmount mnt").run().refuses(0, "mounted read-only");
    user.sh("platterfs fsck -y disk.img").run().refuses(8, "write-protected");
    user.sh("platterfs fsck disk.img; platterfs mount disk.img mnt -o ro; platterfs unmount mnt").succeeds();
    user.sh("chmod 0 disk.img; platterfs fsck -y disk.img").run().refuses(8, "disk.img: Permission denied");
}

#[test]
fn a_newer_image_is_refused_by_its_version() {
    let disk = Disk::new("--size 1M");
    let mut image = fs::read(&disk.image).unwrap();
    image[12] = 2;
    let checksum = crc32c::crc32c(&image[12..256]);
    image[8..12].copy_from_slice(&checksum.to_le_bytes());
    fs::write(&disk.image, image).unwrap();
    refused(&disk.scratch, "mount disk.img mnt", 1, "version 2");
    refused(&disk.scratch, "fsck -y disk.img", 8, "version 2");
    refused(&disk.scratch, "mkfs disk.img", 1, "--force");
}

#[test]
fn a_lost_superblock_is_not_taken_for_a_blank_disk() {
    let disk = Disk::new("--cylinders 16 --sectors 64 --sector-size 256");
    disk.scratch.sh("dd if=/dev/zero of=disk.img bs=4k count=1 conv=notrunc").succeeds();
    refused(&disk.scratch, "mount disk.img mnt", 1, "fsck -y");
    refused(&disk.scratch, "mkfs disk.img", 1, "damaged platterfs");
    disk.scratch.sh("platterfs fsck -n disk.img").run().exits(4);
}

#[test]
fn a_block_device_serves_as_an_image_as_root() {
    require_root();
    let script = r#"
        truncate -s 16M disk.img; mkdir mnt; seq 100000 >numbers
        device=$(losetup --find --show disk.img); trap 'losetup -d $device' EXIT
        platterfs mkfs $device
        platterfs mount $device mnt; cp numbers mnt; umount mnt
        platterfs mkfs other.img --size 1M; platterfs mount other.img mnt -o trace=t; umount mnt
        for slip in "report t -o " "mount other.img mnt -o log=" "mount other.img mnt -o trace="; do
            if platterfs $slip$device 2>said; then exit 1; fi; grep "is a block device" said
        done
        platterfs fsck $device
        platterfs mount $device mnt; cmp numbers mnt/numbers; platterfs unmount mnt"#;
    let scratch = Scratch::new();
    scratch.sh(script).succeeds();
}

#[test]
fn a_full_host_gives_errors_and_no_sigbus_as_root() {
    require_root();
    let scratch = Scratch::new();
    scratch
        .sh("mkdir host; mount -t tmpfs -o size=4M none host; platterfs mkfs host/disk.img --size 256M")
        .succeeds();
    let mount = Mount::new(scratch.join("host/disk.img"), &scratch.join("mnt"), "");
    mount.sh("seq 100000 >kept; sync kept .").succeeds();
    mount.sh("dd if=/dev/zero of=large bs=1M count=16 conv=fsync").run().exits(1);
    mount.sh("dd if=large iflag=direct bs=1M of=/dev/null || true; seq 100000 | cmp - kept").succeeds();
    mount.command("unmount").run();
    assert!(mount.wait().code < 128);
    let script = "cp host/disk.img .; platterfs fsck disk.img; platterfs mount disk.img mnt
                  seq 100000 | cmp - mnt/kept; platterfs unmount mnt";
    scratch.sh(script).succeeds();
}

#[test]
fn an_image_truncated_under_a_mount_gives_errors_and_no_sigbus() {
    let disk = Disk::new("--size 64M");
    let mount = disk.mount("");
    mount.sh("seq 1000000 >numbers; sync numbers; dd if=numbers iflag=direct bs=1M of=/dev/null").succeeds();
    disk.scratch.sh("truncate -s 4096 disk.img").succeeds();
    let reading = mount.sh("dd if=numbers iflag=direct bs=1M of=/dev/null").run();
    assert!(reading.stderr.contains("Input/output error"), "{reading:?}");
    mount.command("unmount").run();
    assert!(mount.wait().code < 128);
}
