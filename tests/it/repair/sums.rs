//! The checksums of file data, as programs and the commands meet them.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use super::{BLOCK_BYTES, on, view, zero};
use crate::support::{Disk, Run};

/// A disk with `/d/f`, of 2 MiB, and a copy of that beside the image. Also returns the file's first block on the disk.
fn with_file(mkfs: &str) -> (Disk, u64) {
    let disk = Disk::new(mkfs);
    let mount = disk.mount("");
    mount.sh("mkdir d; head -c 2M /dev/urandom >../original; cp ../original d/f").succeeds();
    mount.unmount();
    let first = view(&disk, "inode /d/f")["extents"][0]["block"].as_u64().unwrap();
    (disk, first)
}

fn flip(disk: &Disk, offset: u64) {
    let (image, mut byte) = (File::options().read(true).write(true).open(&disk.image).unwrap(), [0]);
    image.read_exact_at(&mut byte, offset).and_then(|()| image.write_all_at(&[byte[0] ^ 4], offset)).unwrap();
}

/// Each prints the block of `d/f` that starts at `$at`, or fails.
const WAYS_OUT: [&str; 4] = [
    "dd if=d/f bs=4K count=1 skip=$at iflag=skip_bytes status=none",
    "dd if=d/f bs=4K count=1 skip=$at iflag=skip_bytes,direct status=none",
    "python3 -c 'import mmap, os, sys; sys.stdout.buffer.write(mmap.mmap(os.open(\"d/f\", 0), 4096, prot=1, offset=int(sys.argv[1]))[:])' $at",
    "python3 -c 'import os, sys; os.copy_file_range(os.open(\"d/f\", 0), 1, 4096, int(sys.argv[1]))' $at >copy && cat copy",
];

#[test]
fn every_way_out_corrects_a_flip_and_fails_only_the_damaged_block() {
    let (disk, first) = with_file("--size 32M");
    zero(&disk, first + 100);
    for way in WAYS_OUT {
        flip(&disk, (first + 101) * BLOCK_BYTES + 77);
        let mount = disk.mount("log=../log");
        let read = |index: u64| format!("at={}; {way}", index * BLOCK_BYTES);
        assert_ne!(mount.sh(&read(100)).run().code, 0, "{way}");
        for index in [99, 101] {
            mount.sh(&format!("{} | cmp -n 4096 - ../original 0 $at", read(index))).succeeds();
        }
        mount.unmount();
    }
    let said = on(&disk, "fsck", "").run().exits(4);
    assert!(
        said.starts_with("/d/f: its bytes 409600 to 413695 do not match") && said.contains(" 1 problem;"),
        "{said}"
    );
    let shown = on(&disk, "shell", "").start_with_input(b"cat d/f\n").wait();
    assert!(shown.code != 0 && !shown.stdout.starts_with("Yes"), "{shown:?}");
}

#[test]
fn the_library_corrects_a_flip_and_fails_only_the_damaged_block() {
    let (disk, first) = with_file("--size 32M");
    zero(&disk, first + 100);
    flip(&disk, (first + 101) * BLOCK_BYTES + 77);
    let original = fs::read(disk.image.with_file_name("original")).unwrap();
    let files = platterfs::Disk::open(&disk.image).unwrap().mount().unwrap();
    let read = |index: u64| files.read_at("d/f", index * BLOCK_BYTES, BLOCK_BYTES as usize);
    assert!(read(100).is_err() && files.read("d/f").is_err());
    for index in [99, 101] {
        assert!(read(index).unwrap() == original[(index * BLOCK_BYTES) as usize..][..BLOCK_BYTES as usize]);
    }
}

#[test]
fn the_log_names_the_file_and_an_overwrite_cures_it() {
    let (disk, first) = with_file("--size 32M");
    zero(&disk, first + 3);
    let mount = disk.mount("");
    assert_ne!(mount.sh("cat d/f >/dev/null").run().code, 0);
    mount
        .sh("dd if=../original of=d/f bs=4K count=1 skip=3 seek=3 conv=notrunc,fsync; cmp d/f ../original")
        .succeeds();
    mount.command("unmount").succeeds();
    let log = mount.wait().stderr;
    assert!(log.contains("/d/f: the block at offset 12288 does not match its checksum"), "{log}");
    disk.assert_clean();
}

#[test]
fn scrub_sees_past_the_caches_and_exits_as_fsck_does() {
    let (disk, first) = with_file("--size 32M");
    let mount = disk.mount("profile=hdd,clock=virtual");
    mount.sh("cmp d/f ../original").succeeds();
    assert!(mount.command("scrub").succeeds().contains("clean (2.00 MiB read)"));
    flip(&disk, first * BLOCK_BYTES + 5);
    assert!(
        mount
            .command("scrub")
            .run()
            .exits(1)
            .starts_with("/d/f: a bit had flipped in its byte 5; corrected\n")
    );
    (255..258).for_each(|index| zero(&disk, first + index));
    let damage = "/d/f: its bytes 1044480 to 1056767 do not match their checksums;";
    assert!(mount.command("scrub").run().exits(4).starts_with(damage));
    assert!(mount.command("scrub").arg("-y").run().exits(1).starts_with(damage));
    mount.command("scrub").succeeds();
    mount.unmount();
    disk.assert_clean();
    assert!(view(&disk, "inode /d/f")["sums"][8]["sums"].as_str().unwrap().starts_with("lost lost "));
    on(&disk, "scrub", "").run().exits(8);
}

#[test]
fn scrub_finds_damaged_data_behind_a_damaged_directory() {
    let (disk, first) = with_file("--size 32M");
    let mount = disk.mount("");
    mount.sh("seq -f d/name-%g 40 | xargs touch").succeeds();
    mount.unmount();
    let inode = view(&disk, "inode /d/f")["inode"].as_u64().unwrap();
    zero(&disk, view(&disk, "inode /d")["nodes"][0]["block"].as_u64().unwrap());
    zero(&disk, first);
    let said = disk.mount("").command("scrub").run().exits(4);
    assert!(said.starts_with(&format!("#{inode}: its bytes 0 to 4095 do not match")), "{said}");
}

#[test]
fn a_disk_without_checksums_gains_them() {
    let (disk, first) = with_file("--size 32M --no-checksums");
    let flagged = || on(&disk, "inspect", "super").succeeds().contains("data_sums");
    flip(&disk, first * BLOCK_BYTES);
    disk.assert_clean();
    flip(&disk, first * BLOCK_BYTES);
    let mount = disk.mount("");
    on(&disk, "checksum", "").run().exits(1);
    mount.sh("cat /dev/zero >fill && exit 1; true").succeeds();
    mount.unmount();
    on(&disk, "checksum", "").run().refuses(1, "more than is free");
    assert!(!flagged());
    on(&disk, "shell", "").start_with_input(b"rm fill\n").wait().exits(0);
    on(&disk, "checksum", "").succeeds();
    assert!(flagged() && !on(&disk, "fsck", "").succeeds().contains("without a checksum"));
    flip(&disk, first * BLOCK_BYTES);
    on(&disk, "fsck", "").run().exits(4);
    on(&disk, "fsck", "-y").run().exits(1);
    disk.mount("").sh("cmp d/f ../original").succeeds();
}

#[test]
fn a_corrupting_fault_strikes_above_the_checksums_unless_told() {
    let (disk, first) = with_file("--size 32M");
    let original = fs::read(disk.image.with_file_name("original")).unwrap();
    let mut forged = original.clone();
    forged.chunks_mut(512).for_each(|sector| sector[0] = !sector[0]);
    let sectors = format!("--sectors {}-{}", first * 8, (first + 512) * 8 - 1);
    for (kind, place) in
        [("corrupt-read", "--file d/f"), ("corrupt-write", "--file d/f"), ("corrupt-write", &sectors)]
    {
        for layer in ["", "--below-checksums"] {
            let mut mount = disk.mount("");
            mount.command("fault").args(format!("add {kind} {place} {layer}").split_whitespace()).succeeds();
            if kind == "corrupt-write" {
                mount.sh("dd if=../original of=d/f bs=1M conv=notrunc,fsync").succeeds();
                mount.unmount();
                mount = disk.mount("");
            }
            match fs::read(mount.join("d/f")) {
                Ok(read) => assert!(layer.is_empty() && read == forged, "{kind} {place} {layer}"),
                Err(error) => {
                    assert!(!layer.is_empty() && error.raw_os_error() == Some(libc::EIO), "{kind} {place}")
                }
            }
            mount.command("fault").arg("clear").succeeds();
            mount.sh("dd if=../original of=d/f bs=1M conv=notrunc").succeeds();
            mount.unmount();
        }
    }
}

#[test]
fn an_overwrite_meets_no_fault_that_is_meant_for_a_programs_reads() {
    let (disk, first) = with_file("--size 32M");
    let mount = disk.mount("");
    let fault = |words: &str| mount.command("fault").args(words.split_whitespace()).succeeds();
    let overwrite = || mount.sh("dd if=../original of=d/f bs=1M conv=notrunc,fsync").run().code;
    fault("add read-error --file d/f --once");
    assert_eq!(overwrite(), 0);
    assert_ne!(mount.sh("dd if=d/f of=/dev/null bs=4K iflag=direct").run().code, 0);
    // The blocks of a failed overwrite are summed as they are, and not as a fault shows them.
    let sectors = format!("--sectors {}-{}", first * 8, (first + 512) * 8 - 1);
    fault(&format!("add corrupt {sectors}"));
    fault(&format!("add write-error {sectors}"));
    assert_ne!(overwrite(), 0);
    fault("clear");
    mount.unmount();
    disk.assert_clean();
    disk.mount("").sh("cmp d/f ../original").succeeds();
}

#[test]
fn an_overwrite_of_dead_sectors_costs_only_its_file() {
    for (options, overwrite) in [
        ("", "dd if=/dev/zero of=d/f bs=1M count=2 conv=notrunc,fsync"),
        (
            "seek-delay=1us,clock=virtual",
            "for n in $(seq 0 2 510); do dd if=/dev/zero of=d/f bs=4K count=1 seek=$n conv=notrunc; done; sync d/f",
        ),
    ] {
        let (disk, first) = with_file("--size 32M");
        let mount = disk.mount(options);
        let sectors = format!("{}-{}", first * 8, (first + 512) * 8 - 1);
        for kind in ["read-error", "write-error"] {
            mount.command("fault").args(["add", kind, "--sectors", &sectors]).succeeds();
        }
        assert_ne!(mount.sh(overwrite).run().code, 0);
        mount.sh("echo still >other; sync other").succeeds();
        mount.command("fault").arg("clear").succeeds();
        mount.unmount();
        disk.assert_clean();
    }
}

#[test]
fn a_large_write_fails_itself_if_it_is_direct_or_follows_a_lost_one() {
    let disk = Disk::new("--size 256M");
    let mount = disk.mount("");
    mount.command("fault").args(["add", "write-error", "--file", "f*"]).succeeds();
    for script in [
        "dd if=/dev/zero of=f1 bs=1M count=1 oflag=direct status=none",
        "dd if=/dev/zero of=f2 bs=1M count=100 status=none",
    ] {
        mount.sh(script).run().refuses(1, "Input/output error");
    }
}

#[test]
fn shred_leaves_no_copy() {
    let disk = Disk::new("--size 32M");
    let mount = disk.mount("");
    mount.sh("yes the secret word | head -500 >f || true; sync f; grep -q secret f; shred -u f").succeeds();
    mount.unmount();
    assert!(!fs::read(&disk.image).unwrap().windows(11).any(|bytes| bytes == b"secret word"));
}
