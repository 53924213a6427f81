//! The shell-script suite passes on platterfs, and on ext4, which shows that it asks for the right things.

use super::volume::{EXT4, FUSE2FS, Kind, PLATTERFS, Volume, WRITEBACK, expect};
use crate::support::require_root;

fn passes_on(kind: Kind) {
    require_root();
    let volume = Volume::new(kind, "256M");
    let printed = volume.run(&format!("REMOUNT='{}' \"$TESTS/suite/run\" mnt", volume.remount_command()));
    assert!(printed.contains(" 0 failed, 0 skipped"), "{printed}");
    assert_eq!(volume.run("ls -A mnt | sed /lost+found/d"), "");
    volume.remount_and_check();
}

#[test]
fn passes_on_platterfs_as_root() {
    passes_on(PLATTERFS);
}

#[test]
fn passes_with_writeback_as_root() {
    passes_on(WRITEBACK);
}

#[test]
fn passes_on_ext4_as_root() {
    passes_on(EXT4);
}

#[test]
fn fails_on_a_file_system_that_rounds_dates_as_root() {
    require_root();
    let volume = Volume::new(FUSE2FS, "64M");
    let printed = expect(1, volume.home(), "\"$TESTS/suite/run\" mnt hard-links extreme-dates");
    assert!(printed.contains("FAIL  extreme-dates"), "{printed}");
}
