//! `platterfs powercut` and `-o volatile`, through real mounts.

use std::collections::BTreeSet;
use std::fs;

use crate::support::{Disk, Mount, Run, Scratch, eventually, platterfs};

const FILE_BYTES: usize = 40_000;

#[track_caller]
fn cut(mount: Mount, arguments: &[&str]) {
    mount.command("powercut").args(arguments).succeeds();
    mount.wait().exits(0);
}

/// Waits until another mount's `commit=1` has twice saved a change that was made after this was called.
fn await_two_timed_commits() {
    let disk = Disk::new("--size 4M");
    let witness = disk.mount("commit=1");
    for name in ["first", "second"] {
        let commits = witness.stat("journal_commits");
        fs::create_dir(witness.join(name)).unwrap();
        eventually("the timer", || witness.stat("journal_commits") > commits);
    }
}

#[test]
fn a_volatile_mount_loses_all_but_what_was_fsynced() {
    let disk = Disk::new("--size 64M");
    let mount = disk.mount("volatile,commit=1");
    mount.sh("mkdir d; for name in a b c; do echo old >$name; done; sync a b c").succeeds();
    let image = fs::read(&disk.image).unwrap();
    mount.sh("echo new >a; rm b; mv c d; head -c 5M /dev/urandom >big; mkdir e; chmod 0 d").succeeds();
    await_two_timed_commits();
    assert!(fs::read(&disk.image).unwrap() == image, "something reached the image");
    cut(mount, &[]);
    disk.assert_clean();
    assert_eq!(disk.mount("").sh("ls . d; cat a b c").succeeds(), ".:\na\nb\nc\nd\n\nd:\nold\nold\nold\n");
}

#[test]
fn a_full_cache_spills_to_the_image_of_a_volatile_mount() {
    let disk = Disk::new("--size 64M");
    let mount = disk.mount("volatile,cache=1M");
    mount.sh("seq 2000000 >big; seq 2000000 | cmp - big").succeeds();
    assert!(mount.stat("bytes_written") > 10e6);
    cut(mount, &[]);
    disk.assert_clean();
}

/// The files that a seeded cut leaves of an overwrite and three new files.
fn torn(seed: u64) -> Vec<Option<Vec<u8>>> {
    let disk = Disk::new("--size 16M");
    let mount = disk.mount("");
    fs::write(mount.join("over"), [b'o'; FILE_BYTES]).unwrap();
    mount.unmount();
    let mount = disk.mount("volatile");
    let fill = format!(
        "head -c {FILE_BYTES} /dev/zero | tr '\\0' n | dd bs={FILE_BYTES} iflag=fullblock conv=notrunc"
    );
    mount.sh(&format!("for name in over a b c; do {fill} of=$name; done")).succeeds();
    cut(mount, &["--seed", &seed.to_string()]);
    disk.assert_clean();
    let mount = disk.mount("");
    ["over", "a", "b", "c"].map(|name| fs::read(mount.join(name)).ok()).into()
}

#[test]
fn a_seed_keeps_a_torn_part_and_always_the_same() {
    let outcomes: Vec<_> = (0..12).map(torn).collect();
    let is_all = |bytes: &[u8], wanted| bytes.iter().all(|&byte| byte == wanted);
    let (mut has_torn_overwrite, mut has_short_file) = (false, false);
    for files in &outcomes {
        let over = files[0].as_ref().unwrap();
        assert!(
            over.len() == FILE_BYTES
                && over.chunks(512).all(|sector| is_all(sector, b'o') || is_all(sector, b'n'))
        );
        assert!(files[1..].iter().flatten().all(|new| is_all(new, b'n')));
        has_torn_overwrite |= over.windows(2).any(|pair| pair == b"on");
        has_short_file |= files[1..].iter().flatten().any(|new| (1..FILE_BYTES).contains(&new.len()));
    }
    assert!(has_torn_overwrite && has_short_file);
    assert!(outcomes.iter().collect::<BTreeSet<_>>().len() >= 8);
    assert!((0..3).all(|seed| torn(seed) == outcomes[seed as usize]));
}

#[test]
fn an_fsync_that_races_the_cut_keeps_its_word() {
    let disk = Disk::new("--size 64M");
    for (round, arguments) in
        [&[][..], &["--seed", "1"], &["--seed", "2"], &["--seed", "3"]].into_iter().enumerate()
    {
        let mount = disk.mount("");
        let script = format!(
            "for n in $(seq 100000); do name={round}.$$.$n; seq 3000 >$name; sync $name; echo $name; done"
        );
        let writers = [(); 3].map(|()| mount.sh(&script).start());
        eventually("some fsyncs", || writers.iter().all(|writer| writer.stdout().lines().count() >= 5));
        cut(mount, arguments);
        let synced = writers.map(|writer| writer.wait().stdout).concat();
        disk.assert_clean();
        let mount = disk.mount("");
        let mut verify = mount.sh("while read -r name; do seq 3000 | cmp - $name; done");
        verify.start_with_input(synced.as_bytes()).wait().exits(0);
        mount.unmount();
    }
}

#[test]
fn a_stalled_disk_can_be_cut() {
    for arguments in [&[][..], &["--seed", "1"]] {
        let disk = Disk::new("--size 16M");
        let mount = disk.mount("");
        mount.sh("echo data >f").succeeds();
        mount.command("fault").args(["add", "stall"]).succeeds();
        let stuck = mount.sh("echo more >>f; sync f").start();
        eventually("the stall", || !mount.command("fault").arg("list").succeeds().contains("fired 0"));
        cut(mount, arguments);
        assert_ne!(stuck.wait().code, 0);
        disk.assert_clean();
    }
}

#[test]
fn a_directory_that_is_no_mount_is_refused() {
    let scratch = Scratch::new();
    platterfs().arg("powercut").arg(scratch.path()).run().refuses(1, "mount");
}
