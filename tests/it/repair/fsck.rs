//! The command's flags, exit codes and messages, and what a mount makes of damage.

use std::fs;

use super::{CLOSED_PIPE, break_directory, on, sample, zero};
use crate::support::{Disk, Run, Scratch};

#[test]
fn damage_gives_eio_and_a_log_line_until_it_is_repaired() {
    let disk = sample();
    let block = break_directory(&disk);
    let mount = disk.mount("log=log");
    assert_eq!(fs::metadata(mount.join("big/file1")).unwrap_err().raw_os_error(), Some(libc::EIO));
    assert_eq!(fs::read(mount.join("notes")).unwrap(), b"hello\n");
    mount.unmount();
    let log = fs::read_to_string(disk.scratch.join("log")).unwrap();
    assert!(log.contains(&format!("block {block} is damaged")), "{log}");

    let said = on(&disk, "fsck", "-y").run().exits(1);
    assert!(said.contains(&format!("/big: block {block} ")) && said.contains("\n  /big\n"), "{said}");
    on(&disk, "fsck", "-y").succeeds();
    let mount = disk.mount("");
    mount
        .sh(r#"test "$(cat lost+found/* | sort -n)" = "$(seq 20)"; rmdir big; grep -q hello link"#)
        .succeeds();
    mount.unmount();
    disk.assert_clean();
}

#[test]
fn a_directory_is_listed_when_the_inodes_of_its_files_are_damaged() {
    let disk = Disk::new("--size 16M");
    let mount = disk.mount("");
    mount.sh("mkdir d; touch d/{1..800}").succeeds();
    mount.unmount();
    // An inode's number says where it is: a block of 4 KiB has room for 16.
    let script = r#"
        for inode in $(platterfs inspect disk.img tree | awk '$NF ~ /^[1-7][0-9]0$/ { print $1 }'); do
            dd if=/dev/zero of=disk.img bs=4096 seek=$((inode / 16)) count=1 conv=notrunc status=none
        done"#;
    disk.scratch.sh(script).succeeds();
    let mount = disk.mount("ro");
    assert_eq!(mount.sh("ls -f d | wc -l").succeeds(), "802\n");
    assert_eq!(fs::metadata(mount.join("d/500")).unwrap_err().raw_os_error(), Some(libc::EIO));
}

#[test]
fn only_y_changes_a_disk_that_would_lose_something() {
    let disk = sample();
    break_directory(&disk);
    let before = fs::read(&disk.image).unwrap();
    for flags in ["", "-n", "-p", "-a", "-f -n", "-a -n"] {
        let outcome = on(&disk, "fsck", flags).run();
        assert_eq!(outcome.stderr, "");
        assert!(outcome.exits(4).contains("-y would put it in /lost+found"));
    }
    assert!(fs::read(&disk.image).unwrap() == before);
    on(&disk, "fsck", "-f -a -y -C0").run().exits(1);
}

#[test]
fn preening_restores_a_lost_superblock() {
    let disk = sample();
    zero(&disk, 0);
    assert!(on(&disk, "fsck", "-p").run().exits(1).contains("the superblock is damaged"));
    disk.assert_clean();
}

#[test]
fn a_closed_pipe_does_not_stop_a_repair() {
    let disk = sample();
    break_directory(&disk);
    disk.scratch.sh(&format!("{CLOSED_PIPE}; platterfs fsck -y disk.img >&3")).run().exits(1);
    disk.assert_clean();
}

#[test]
fn progress_shows_on_a_terminal() {
    let disk = sample();
    let shown = disk.scratch.sh("TERM=xterm script -qec 'platterfs fsck disk.img' /dev/null").succeeds();
    assert!(shown.contains('%') && shown.contains("disk.img: clean"), "{shown}");
}

#[test]
fn a_disk_in_use_is_checked_with_a_warning_and_never_repaired() {
    let disk = sample();
    let mount = disk.mount("");
    on(&disk, "fsck", "-y").run().refuses(8, "in use");
    on(&disk, "fsck", "-n").run().refuses(0, "in use");
    mount.sh("echo kept >synced; sync synced").succeeds();
    mount.kill();
    assert!(on(&disk, "fsck", "-y").succeeds().contains("for the next mount to replay"));
}

#[test]
fn what_cannot_be_checked_exits_with_8() {
    let scratch = Scratch::new();
    scratch.sh("truncate -s 1M blank; seq 100000 >text").succeeds();
    for (name, cause) in
        [("missing", "missing"), ("blank", "not formatted"), ("text", "not a platterfs disk")]
    {
        scratch.sh(&format!("platterfs fsck -y {name}")).run().refuses(8, cause);
    }
    scratch.sh("platterfs fsck -n -y blank").run().exits(8);
}

#[test]
fn a_terabyte_that_lost_its_first_blocks_is_repaired_in_little_memory() {
    let disk = Disk::new("--size 1TiB");
    let script = "fallocate --punch-hole --length 40M disk.img; ulimit -d 131072; platterfs fsck -y disk.img";
    assert!(disk.scratch.sh(script).run().exits(1).contains("the root directory is lost"));
    disk.assert_clean();
}
