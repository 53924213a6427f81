//! `fsck`, `inspect` and a mount over an NBD server whose disk has unreadable blocks.

use std::fs;

use super::{sample, view};
use crate::support::{Disk, Run};

/// An nbdkit plugin. A read fails if it touches a block that the file `bad` lists.
const PLUGIN: &str = r#"#!/bin/sh
case $1 in
    get_size) stat -c %s "$FOLDER/disk.img" ;;
    can_write | can_flush | flush) ;;
    pread)
        for block in $(cat "$FOLDER/bad"); do
            if [ $(($4 / 4096 <= block && block <= ($4 + $3 - 1) / 4096)) = 1 ]; then echo EIO >&2; exit 1; fi
        done
        dd if="$FOLDER/disk.img" skip="$4" count="$3" bs=1M iflag=skip_bytes,count_bytes status=none ;;
    pwrite) dd of="$FOLDER/disk.img" seek="$4" bs=1M oflag=seek_bytes conv=notrunc status=none ;;
    *) exit 2 ;;
esac
"#;

/// Runs a script, in which `$DISK` is the served disk, and returns what it prints.
fn with_bad_blocks(disk: &Disk, blocks: &[u64], script: &str) -> String {
    let host = format!("127.{}.{}.{}", fastrand::u8(1..), fastrand::u8(..), fastrand::u8(1..255));
    let list: String = blocks.iter().map(|block| format!("{block}\n")).collect();
    for (name, text) in [("plugin", PLUGIN), ("bad", &list), ("script", script)] {
        fs::write(disk.scratch.join(name), text).unwrap();
    }
    let serve = format!(
        "chmod +x plugin; export FOLDER=$PWD DISK=nbd://{host}:10809
         nbdkit --log=null -i {host} -p 10809 sh ./plugin --run 'bash script 2>&1'"
    );
    disk.scratch.sh(&serve).succeeds()
}

#[test]
fn fsck_names_the_files_that_bad_sectors_cost_and_leaves_a_disk_that_mounts() {
    let disk = sample();
    let data = view(&disk, "inode /notes")["extents"][0]["block"].as_u64().unwrap();
    let inodes = view(&disk, "inode /big/file20")["block"].as_u64().unwrap();
    let script = r#"
        platterfs inspect $DISK tree
        platterfs fsck $DISK --metadata-only | grep -c notes
        platterfs fsck $DISK -p >/dev/null; echo "preen $?"
        platterfs fsck $DISK -y; echo "repair $?"
        platterfs fsck $DISK; echo "check $?"
        mkdir served && platterfs mount $DISK served && ls served/lost+found && cat served/big/file1
        platterfs unmount served"#;
    let said = with_bad_blocks(&disk, &[data, inodes], script);
    for expected in [
        &format!("file20  [damaged: block {inodes}: it cannot be read]\n"),
        "\n0\npreen 4\n",
        &format!("/notes: 1 block of its data cannot be read, from block {data} on"),
        "\n  /big/file20\n",
        "\n  /notes\n",
        "\nrepair 1\n",
        "\ncheck 0\nbad-blocks\n1\n",
    ] {
        assert!(said.contains(expected), "no {expected:?} in:\n{said}");
    }
}

#[test]
fn an_unreadable_superblock_is_named_and_the_rest_is_checked() {
    let said = with_bad_blocks(&sample(), &[0], r#"platterfs fsck $DISK -y; echo "repair $?""#);
    for expected in ["block 0 cannot be read", "copy the disk with ddrescue", "(24 inodes", "\nrepair 4\n"] {
        assert!(said.contains(expected), "no {expected:?} in:\n{said}");
    }
}
