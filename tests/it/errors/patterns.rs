//! `fault --file` with a pattern.

use crate::support::{Disk, Mount, Run};

/// Which of `paths` cannot be written and fsynced.
fn struck(mount: &Mount, paths: &str) -> String {
    let script =
        format!(r#"set -f; for f in {paths}; do echo x >>"$f"; sync "$f" || echo "$f"; done | xargs"#);
    mount.sh(&script).succeeds().trim().into()
}

fn add(disk: &Disk, arguments: &str) {
    disk.scratch.sh(&format!("platterfs fault mnt add {arguments}")).succeeds();
}

#[test]
fn a_pattern_strikes_a_file_while_it_has_a_matching_name() {
    let disk = Disk::new("--size 16M");
    let mount = disk.mount("");
    mount.sh("mkdir d; touch old.wal d/old.wal leaves.wal arrives linked plain").succeeds();
    add(&disk, "write-error --file '*.wal'");
    mount.sh("mv leaves.wal left; mv arrives d/arrived.wal; ln linked link.wal; mkdir dir.wal").succeeds();
    let matching = "old.wal d/old.wal new.wal d/.new.wal d/arrived.wal linked";
    assert_eq!(struck(&mount, &format!("plain left dir.wal/f a.wall {matching}")), matching);
    let listed = disk.scratch.sh("platterfs fault mnt list; platterfs fault mnt clear").succeeds();
    assert!(listed.starts_with("write-error on files that match *.wal, always: fired"), "{listed}");
    assert_eq!(struck(&mount, "later.wal"), "");
}

#[test]
fn a_pattern_with_a_slash_is_for_whole_paths() {
    let disk = Disk::new("--size 16M");
    let mount = disk.mount("");
    mount.sh("mkdir -p db next/deep; touch db/a.wal next/b.wal next/deep/c.wal").succeeds();
    add(&disk, "write-error --file 'mnt/db/*.wal'");
    add(&disk, "write-error --file 'logs/**/[0-9]'");
    mount.sh("mv db gone; mv next db; mkdir -p logs/a/b").succeeds();
    let matching = "db/b.wal db/new.wal logs/1 logs/a/b/2";
    assert_eq!(struck(&mount, &format!("top.wal gone/a.wal db/deep/c.wal logs/x {matching}")), matching);
}

#[test]
fn a_path_that_exists_is_no_pattern() {
    let disk = Disk::new("--size 16M");
    let mount = disk.mount("");
    mount.sh("touch 'a*' 'b['").succeeds();
    add(&disk, "write-error --file 'a*'");
    add(&disk, "write-error --file 'mnt/b['");
    assert_eq!(struck(&mount, "a* ab b["), "a* b[");
    for (file, words) in [("c[", "not a pattern"), ("missing", "no such file")] {
        mount.command("fault").args(["add", "stall", "--file", file]).run().refuses(1, words);
    }
}

#[test]
fn a_pattern_strikes_reads_and_the_last_writes_of_a_mount() {
    let disk = Disk::new("--size 16M");
    let mount = disk.mount("");
    mount.sh("seq 99999 | tee a.wal b c >d").succeeds();
    mount.unmount();
    let mount = disk.mount("volatile");
    add(&disk, "corrupt-read --file '*.wal'");
    add(&disk, "write-error --file '*.log'");
    mount
        .sh("mv b b.wal; cmp c d; if cmp -s a.wal c || cmp -s b.wal c; then exit 1; fi; echo x >late.log")
        .succeeds();
    mount.command("unmount").run().refuses(1, "not everything could be written");
}
