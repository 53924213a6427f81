//! Link counts at their limit, which pjdfstest does not try on FUSE. Each test asks ext4 the same.

use std::fs;
use std::os::unix::fs::MetadataExt;

use super::volume::{EXT4, PLATTERFS, Volume};
use crate::support::require_root;

const MOST_LINKS: u64 = 65_000;

#[test]
fn a_file_takes_65000_links_and_no_more_as_root() {
    require_root();
    for kind in [EXT4, PLATTERFS] {
        let volume = Volume::new(kind, "64M");
        let name = |number: u64| volume.mount_point().join(number.to_string());
        fs::write(name(1), "x").unwrap();
        (2..=MOST_LINKS).for_each(|number| fs::hard_link(name(1), name(number)).unwrap());
        volume.remount_and_check();
        assert_eq!(name(1).metadata().unwrap().nlink(), MOST_LINKS);
        assert_eq!(fs::hard_link(name(1), name(0)).unwrap_err().raw_os_error(), Some(libc::EMLINK));
        fs::remove_file(name(2)).unwrap();
        fs::hard_link(name(1), name(0)).unwrap();
    }
}

#[test]
#[ignore = "long"]
fn soak_a_directory_with_too_many_subdirectories_to_count_shows_one_link_as_root() {
    require_root();
    for kind in [EXT4, PLATTERFS] {
        let volume = Volume::new(kind, "2G");
        assert_eq!(volume.run("mkdir mnt/d; cd mnt/d; seq 64998 | xargs mkdir; stat -c %h ."), "65000\n");
        assert_eq!(volume.run("cd mnt/d; mkdir more and-more; stat -c %h ."), "1\n");
        volume.remount_and_check();
        volume.run("rm -r mnt/d");
        volume.remount_and_check();
    }
}
