//! The test programs pjdfstest and fsx find nothing wrong.

use super::volume::{Kind, PLATTERFS, Volume, WRITEBACK};
use crate::support::require_root;

#[test]
fn pjdfstest_passes_every_case_that_runs_on_fuse_as_root() {
    pjdfstest_passes_on(PLATTERFS);
}

#[test]
fn pjdfstest_passes_with_writeback_as_root() {
    pjdfstest_passes_on(WRITEBACK);
}

fn pjdfstest_passes_on(kind: Kind) {
    require_root();
    let volume = Volume::new(kind, "256M");
    let printed =
        volume.run("NO_COLOR=1 pjdfstest -c \"$TESTS/it/conformance/pjdfstest.toml\" -p \"$PWD/mnt\"");
    let summary = printed.lines().find(|line| line.starts_with("Summary")).expect(&printed);
    assert!(summary.contains(": 0 failed") && summary.contains(" 382 passed"), "{printed}");
    volume.remount_and_check();
}

#[test]
fn fsx_runs_a_hundred_thousand_operations_as_root() {
    fsx_passes_on(PLATTERFS, 100_000);
}

#[test]
fn fsx_passes_with_writeback_as_root() {
    fsx_passes_on(WRITEBACK, 20_000);
}

fn fsx_passes_on(kind: Kind, operations: u32) {
    require_root();
    let volume = Volume::new(kind, "64M");
    let printed =
        volume.run(&format!("fsx -f \"$TESTS/it/conformance/fsx.toml\" -N {operations} -S 1 -P . mnt/file"));
    assert!(printed.contains("All operations completed"), "{printed}");
    let before = volume.run("cksum mnt/file");
    volume.remount_and_check();
    assert_eq!(volume.run("cksum mnt/file"), before);
}
