//! Disks that earlier releases wrote must open, whole. `tests/images/make` made them.

mod traces;

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::support::{Mount, Run, Scratch, platterfs, require_root};

fn opens_whole(name: &str) {
    // Only root sees trusted attributes and other users' homes.
    require_root();
    let (images, scratch) = (Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/images"), Scratch::new());
    let (image, directory) = (scratch.join("image"), scratch.join("mnt"));
    Command::new("tar")
        .arg("-xzf")
        .arg(images.join(format!("{name}.tar.gz")))
        .arg("-C")
        .arg(scratch.join("."))
        .succeeds();
    let expected = fs::read_to_string(images.join(format!("{name}.list"))).unwrap();
    assert!(expected.contains("./replayed") && !expected.contains("./orphan"));
    let check = || platterfs().arg("fsck").arg(&image).arg("-n").succeeds();
    assert!(check().contains("replay"), "the journal has records");

    let summed = scratch.join("summed");
    Command::new("cp").arg(&image).arg(&summed).succeeds();
    fs::create_dir_all(&directory).unwrap();
    for options in ["ro", "rw", "rw"] {
        let mount = Mount::new(&image, &directory, options);
        assert_eq!(Command::new(images.join("list")).arg(mount.path()).succeeds(), expected);
        mount.unmount();
        check();
    }
    // A copy gains its sums with its journal still to be replayed.
    platterfs().arg("checksum").arg(&summed).succeeds();
    assert!(!platterfs().arg("fsck").arg(&summed).succeeds().contains("without a checksum"));
    assert!(platterfs().arg("inspect").arg(&summed).arg("super").succeeds().contains("data_sums"));
    let mount = Mount::new(&summed, &directory, "ro");
    assert_eq!(Command::new(images.join("list")).arg(mount.path()).succeeds(), expected);
    mount.unmount();

    let script = b"login alice guess\nlogin alice wonderland\npwd\nmk new\n";
    let replies = platterfs().arg("shell").arg(&image).start_with_input(script).wait().stdout;
    let replies: Vec<_> = replies.lines().collect();
    assert!(replies[0].starts_with("No"));
    assert_eq!(replies[1..], ["Yes", "Yes /alice", "Yes"]);
    check();
}

#[test]
fn version_1_with_small_blocks_as_root() {
    opens_whole("v1-small-blocks");
}

#[test]
fn version_1_with_large_blocks_and_two_groups_as_root() {
    opens_whole("v1-large-blocks");
}

#[test]
fn chattr_flags_a_split_group_table_and_a_spaced_journal_as_root() {
    opens_whole("v1-features");
}

#[test]
fn a_moved_journal_as_root() {
    opens_whole("v1-moved-journal");
}
