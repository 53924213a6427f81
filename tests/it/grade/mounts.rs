//! `grade mount`, and `compare` on a first file system.

use super::{Desk, assert_loses, each, rows};
use crate::support::{Run, isolated, require_root};

/// What the stand-in lacks in any case.
const UNWRITTEN: [&str; 4] = ["link", "symlink", "chmod", "utime"];

fn desk_with_file_system() -> Desk {
    let desk = Desk::new();
    desk.sh("cc student_fs.c -o student_fs $(pkg-config --cflags --libs fuse3)").succeeds();
    desk
}

#[test]
fn right_file_systems_get_full_marks_and_keep_their_files() {
    let script = "platterfs mkfs -q disk.img --size 16M; mkdir mnt
        platterfs grade mount mnt -- platterfs mount disk.img mnt
        platterfs fsck -n disk.img >&2; mountpoint -q mnt && exit 1; :";
    let table = assert_loses(Desk::new().sh(script).run(), "");
    assert!(table.contains(".platterfs on") && rows(&table, "pass").contains(&"restart-changes"), "{table}");

    let script =
        "mkdir any; echo mine >any/a; platterfs grade mount any; test $(ls -A any)$(cat any/a) = amine";
    assert!(rows(&assert_loses(Desk::new().sh(script).run(), ""), "pass").len() >= 30);
}

#[test]
fn tmpfs_and_ext4_get_full_marks_as_root() {
    require_root();
    let runs = [
        "mount -t tmpfs none mnt; platterfs grade mount mnt",
        "mkfs.ext4 -q disk.img 16M >&2; platterfs grade mount mnt -- mount disk.img mnt",
    ];
    for script in runs {
        let desk = Desk::new();
        let table = assert_loses(isolated(&desk.sh(&format!("mkdir mnt; {script}"))).run(), "");
        assert!(rows(&table, "pass").contains(&"chmod-denies"), "{table}");
    }
}

#[test]
fn a_first_file_system_loses_only_what_it_lacks() {
    let desk = desk_with_file_system();
    let cases = [
        ("none", ""),
        ("lacks-mkdir", "mkdir mkdir-nested"),
        ("lacks-readdir", "list"),
        ("lacks-unlink,lacks-rmdir", "unlink rmdir rmdir-not-empty"),
        ("lacks-truncate", "truncate truncate-longer truncate-open"),
        ("cuts-at-nul", "binary"),
        ("small-files", "large-file"),
        ("crashes-in-rename", "rename"),
        ("hangs-in-rename", "rename"),
    ];
    each(&cases, |(habits, lost)| {
        let timeout = if habits.contains("hangs") { "3s" } else { "30s" };
        let script = format!(
            "mkdir {habits} {habits}.store; export HABITS={habits} STORE={habits}.store
             platterfs grade mount {habits} --timeout {timeout} -- ./student_fs {habits}"
        );
        let lost = Vec::from_iter(lost.split_whitespace().chain(UNWRITTEN)).join(" ");
        let table = assert_loses(desk.sh(&script).run(), &lost);
        assert!(rows(&table, "pass").contains(&"restart"), "{table}");
    });
}

#[test]
fn the_directory_beneath_is_not_marked_for_a_program_that_mounts_nothing() {
    let outcome = Desk::new().sh("mkdir mnt; platterfs grade mount mnt --timeout 200ms -- true").run();
    outcome.refuses(2, "did not mount");
}

#[test]
fn compare_starts_on_a_first_file_system_and_can_be_narrowed() {
    let desk = desk_with_file_system();
    let compare = |arguments: &str| {
        let script = format!(
            "mkdir -p mnt store reference; HABITS= STORE=store ./student_fs mnt; trap 'fusermount3 -uz mnt' EXIT
             echo 'mkdir d; echo hi >d/a; cat d/a' >works.sh; echo 'echo hi >a; chmod 600 a 2>&-; :' >modes.sh
             platterfs compare --subject mnt --reference reference {arguments}"
        );
        desk.sh(&script).run()
    };
    compare("works.sh --ignore birth,xattrs").exits(0);
    compare("works.sh modes.sh --only contents,stdout").exits(0);
    let report = compare("modes.sh --only Mode").exits(1);
    assert!(report.contains("mode 600") && report.contains("compare --only mode "), "{report}");
    assert!(!report.contains("lines"), "{report}");
    compare("--random 300 --seed 1 --only readdir,statfs,size").exits(0);
    compare("works.sh --ignore colour").refuses(2, "choose from");
}
