//! The commands in the manual, run as they stand but for their addresses.

use super::rig::Rig;
use crate::support::require_root;

const PAGES: &str =
    concat!(include_str!("../../../docs/network.md"), include_str!("../../../docs/sector-protocol.md"));

/// Runs the block of commands under a heading, and returns what it printed.
fn follow(rig: &Rig, heading: &str) -> String {
    let section = PAGES.split_once(heading).unwrap().1;
    let commands = section.split_once("```sh\n").unwrap().1.split_once("```").unwrap().0;
    let commands = commands.replace("127.0.0.1:", "").replace("10356", "$TEXT").replace("10809", "$NBD");
    // The device is found by its file: once detached, its name may be another test's.
    let detach = "losetup -n -O NAME -j \"$PWD/raw/disk\" | xargs -r losetup --detach";
    let tidy = format!("trap 'set +e; {detach}; jobs -p | xargs -r kill; true' EXIT");
    rig.sh(&format!("{tidy}\n{}", commands.replace("disk serve", "disk serve --listen $TEXT")))
}

#[test]
fn mounting_a_served_disk() {
    let rig = Rig::new();
    follow(&rig, "## Mounting a served disk");
    assert_eq!(rig.mount("disk.img", "").sh("cat mnt/greeting; platterfs unmount mnt"), "hello\n");
}

#[test]
fn the_shell_and_random() {
    let output = follow(&Rig::new(), "## `disk shell` and `disk random`");
    assert!(output.contains("\nYes hello\n") && output.ends_with(" 0 wrong\n"), "{output}");
}

#[test]
fn kernel_ext4_on_the_served_drive_as_root() {
    require_root();
    let rig = Rig::new();
    follow(&rig, "## Kernel ext4 on the same drive");
    assert_eq!(rig.sh("grep -q write ext4.trace; debugfs -R 'cat greeting' ext4.img"), "hello\n");
}
