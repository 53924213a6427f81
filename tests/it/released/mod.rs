//! Disks that earlier releases wrote must open, whole. `tests/images/make` made them.

use std::fs::{self, File};
use std::io;
use std::path::Path;

use crate::support::{Mount, Run, Scratch, platterfs, require_root};

fn opens_whole(name: &str) {
    // Only root sees trusted attributes and other users' homes.
    require_root();
    let (images, scratch) = (Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/images"), Scratch::new());
    let (image, directory) = (scratch.join("image"), scratch.join("mnt"));
    let mut packed = flate2::read::GzDecoder::new(File::open(images.join(format!("{name}.img.gz"))).unwrap());
    io::copy(&mut packed, &mut File::create(&image).unwrap()).unwrap();
    let expected = fs::read_to_string(images.join(format!("{name}.list"))).unwrap();
    assert!(expected.contains("./replayed") && !expected.contains("./orphan"));
    let check = || platterfs().arg("fsck").arg(&image).arg("-n").succeeds();
    assert!(check().contains("replay"), "the journal has records");

    fs::create_dir_all(&directory).unwrap();
    for options in ["ro", "rw", "rw"] {
        let mount = Mount::new(&image, &directory, options);
        assert_eq!(std::process::Command::new(images.join("list")).arg(mount.path()).succeeds(), expected);
        mount.unmount();
        check();
    }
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
