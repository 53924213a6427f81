//! A block of inodes that cannot be read costs those files, and hides no name.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use super::fault;
use crate::support::{Disk, Mount, Run, platterfs};

const FILES: usize = 200;
const BLOCK_BYTES: u64 = 4096;
const SECTORS_PER_BLOCK: u64 = BLOCK_BYTES / 512;

/// A disk with a full directory, and two blocks that hold some of its files' inodes.
fn sample() -> (Disk, [u64; 2]) {
    let disk = Disk::new("--size 64M");
    let mount = disk.mount("");
    mount.sh(&format!("mkdir d; for n in $(seq {FILES}); do echo $n >d/f$n; done")).succeeds();
    mount.unmount();
    let blocks = ["/d/f40", "/d/f160"].map(|path| {
        let view = platterfs().arg("inspect").arg(&disk.image).args(["inode", path, "--json"]).succeeds();
        serde_json::from_str::<serde_json::Value>(&view).unwrap()["block"].as_u64().unwrap()
    });
    (disk, blocks)
}

#[track_caller]
fn assert_all_are_listed(mount: &Mount) {
    let paths: Vec<_> = fs::read_dir(mount.join("d")).unwrap().map(|entry| entry.unwrap().path()).collect();
    let errors: Vec<_> = paths.iter().filter_map(|path| fs::read(path).err()?.raw_os_error()).collect();
    assert_eq!(paths.len(), FILES);
    assert!((2..=32).contains(&errors.len()) && errors.iter().all(|&errno| errno == libc::EIO), "{errors:?}");

    let listing = mount.command("shell").start_with_input(b"cd /d\nls\n").wait().exits(0);
    assert_eq!(
        (listing.matches(" f").count(), listing.matches("?????????? ").count()),
        (FILES, errors.len())
    );
}

#[test]
fn an_unreadable_inode_block_hides_no_name() {
    let (disk, blocks) = sample();
    for kind in ["read-error", "corrupt-read"] {
        let mount = disk.mount("");
        for block in blocks {
            fault(&mount, &format!("add {kind} --sectors {}", block * SECTORS_PER_BLOCK));
        }
        assert_all_are_listed(&mount);
        fault(&mount, "clear");
        assert_eq!(fs::read(mount.join("d/f40")).unwrap(), b"40\n");
        mount.unmount();
    }
}

#[test]
fn a_damaged_inode_block_hides_no_name() {
    let (disk, blocks) = sample();
    let image = File::options().write(true).open(&disk.image).unwrap();
    for block in blocks {
        image.write_all_at(b"damage", block * BLOCK_BYTES + 1000).unwrap();
    }
    let mount = disk.mount("");
    assert_all_are_listed(&mount);
    mount.unmount();
    assert_eq!(platterfs::Disk::open(&disk.image).unwrap().mount().unwrap().list("d").unwrap().len(), FILES);
}

#[test]
fn an_open_file_outlives_a_listing_that_could_not_read_its_inode() {
    let (disk, [block, _]) = sample();
    let mount = disk.mount("cache=256K,noatime");
    let open = File::open(mount.join("d/f40")).unwrap();
    // Other blocks push the inode's out of the cache.
    mount.sh("mkdir other; cd other; seq 2000 | xargs touch; sync .").succeeds();
    fault(&mount, &format!("add read-error --sectors {}", block * SECTORS_PER_BLOCK));
    assert_eq!(fs::read_dir(mount.join("d")).unwrap().map(Result::unwrap).count(), FILES);
    assert!(!fault(&mount, "list").contains("fired 0 times"));
    fault(&mount, "clear");
    assert_eq!(std::io::read_to_string(open).unwrap(), "40\n");
}
