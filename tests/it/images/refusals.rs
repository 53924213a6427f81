//! A bad source gives one clear line, makes no image, and harms none.

use std::fs::{self, File};
use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::make_tar;
use crate::network::rig::{Rig, stop};
use crate::support::{Disk, Run, Scratch, for_seeds};

/// `mkfs DISK ARGUMENTS` must fail with `words`, both for a new image and under `--force`.
#[track_caller]
fn is_refused(scratch: &Scratch, arguments: &str, words: &str) {
    scratch.sh("mkdir -p out; test -e out/old.img || { platterfs mkfs out/old.img --size 1M; cp out/old.img before; }").succeeds();
    for disk in ["out/new.img", "out/old.img --force"] {
        scratch.sh(&format!("platterfs mkfs {disk} {arguments}")).run().refuses(1, words);
    }
    assert_eq!(scratch.sh("cmp out/old.img before; ls -A out").succeeds(), "old.img\n");
}

#[test]
fn no_name_leads_outside() {
    let scratch = Scratch::new();
    let cases = [
        ("add('a/../../b')", "a/../../b: a path with `..`"),
        ("add('l', LNKTYPE, linkname='../b')", "l: a path with `..`"),
        ("add('s', SYMTYPE, linkname='/tmp'); add('s/f')", "s/f: it lies under s, which is a link"),
        ("add('s/f'); add('s', SYMTYPE, linkname='/tmp')", "s: it would replace a directory"),
        (
            "add('l', LNKTYPE, linkname='/etc/passwd')",
            "hard link to /etc/passwd, which is not one of its files",
        ),
        ("add('a', LNKTYPE, linkname='b'); add('b', LNKTYPE, linkname='a')", "not one of its files"),
        ("add('d', DIRTYPE); add('d/l', LNKTYPE, linkname='d')", "hard link to a directory"),
        ("add('.', SYMTYPE, linkname='/')", "it would replace a directory"),
    ];
    for (entries, words) in cases {
        make_tar(&scratch, "a.tar", entries).succeeds();
        is_refused(&scratch, "--from a.tar", words);
    }
}

#[test]
fn what_no_disk_can_hold_is_named() {
    let scratch = Scratch::new();
    let cases = [
        ("add('n' * 256)", "longer than 255 bytes"),
        ("add('s', SYMTYPE, linkname='x' * 4096)", "./s: name too long"),
        ("add('u', uid=1 << 32)", "u: its owner or its group is out of range"),
        ("add('c', CHRTYPE, devmajor=4096)", "c: its device number is out of range"),
        ("add('x', pax_headers={'SCHILY.xattr.user.x': 'x' * 70000})", "./x: its xattrs have 70011 bytes"),
        (
            "add('a', pax_headers={'SCHILY.acl.access': 'user:no-such-user:r'})",
            "no-such-user, who is unknown here",
        ),
        (
            "add('h', data=b'x', pax_headers={'GNU.sparse.map': '9,1', 'GNU.sparse.size': '5'})",
            "h: its map of holes",
        ),
    ];
    for (entries, words) in cases {
        make_tar(&scratch, "a.tar", entries).succeeds();
        is_refused(&scratch, "--from a.tar", words);
    }
}

#[test]
fn a_source_that_is_cut_short_or_is_no_tar() {
    let scratch = Scratch::new();
    scratch.sh("mkdir t; head -c 100k /dev/urandom | tee t/a >t/b; tar -C t -cf a.tar a b; gzip -k a.tar; zstd -q a.tar").succeeds();
    let cases = [
        ("head -c 50000 a.tar", "cut short"),
        // Between two entries.
        ("head -c $((512 + 102400)) a.tar", "cut short"),
        ("head -c -4 a.tar.gz", "cut short"),
        ("head -c -4 a.tar.zst", "cut short"),
        ("head -c -8 a.tar.gz; head -c 8 /dev/zero", "cannot be read to its end"),
        ("cat a.tar.gz; head -c 9 /dev/zero; cat a.tar.gz", "more follows the end of its compressed data"),
        ("cat a.tar a.tar", "more follows the tar's end"),
        ("true", "it is empty"),
        ("echo hello", "it is not a directory, a tar"),
        ("printf 'BZh91'", "bzip2 -dc"),
    ];
    for (script, words) in cases {
        scratch.sh(&format!("({script}) >bad")).succeeds();
        is_refused(&scratch, "--from bad", words);
        is_refused(&scratch, "--from - <bad", words);
    }
    is_refused(&scratch, "--from /dev/zero", "it starts with zeros");
    is_refused(&scratch, "--from missing", "missing: No such file");
}

#[test]
fn a_garbled_tar_is_refused_or_gives_a_clean_image() {
    let scratch = Scratch::new();
    let script = "mkdir t; echo x | dd of=t/s bs=1M seek=1; ln t/s t/l; setfacl -m u:7:r t/s
        tar --format=pax --acls -S -C t -cf a.tar .";
    scratch.sh(script).succeeds();
    let sound = fs::read(scratch.join("a.tar")).unwrap();
    for_seeds(0..150, |seed| {
        let (mut random, mut tar) = (fastrand::Rng::with_seed(seed), sound.clone());
        // Headers have checksums, so it is the records and the map that need the garbling.
        let digits = (0..tar.len())
            .filter(|&at| tar[at].is_ascii_digit() && !tar[at / 512 * 512 + 257..].starts_with(b"ustar"));
        let place = random.choice(Vec::from_iter(digits)).unwrap();
        tar[place] = *random.choice(b"0199-.\n,").unwrap();
        let mut disk = platterfs::Disk::in_memory(1 << 20).unwrap();
        if platterfs::Build::from_tar(&tar[..]).format(&mut disk).is_ok() {
            assert_eq!(disk.check().unwrap(), [""; 0]);
        }
    });
}

#[test]
fn a_source_that_does_not_fit() {
    let scratch = Scratch::new();
    scratch.sh("mkdir big many; head -c 3M /dev/urandom >big/f; cd many; seq 5000 | xargs touch").succeeds();
    is_refused(&scratch, "--from big --size 1M", "big does not fit in 1048576 bytes; it needs about 4M");
    is_refused(&scratch, "--from many --size 1M", "many does not fit");
}

#[test]
fn a_disk_on_a_server_is_as_it_was_after_a_failure() {
    let rig = Rig::new();
    rig.sh("platterfs mkfs disk.img --size 1M; cp disk.img before; mkdir t; head -c 1000k /dev/urandom >t/f");
    let server = rig.serve("");
    rig.refuses("platterfs mkfs tcp://$TEXT --from t", "use --force");
    rig.refuses("platterfs mkfs tcp://$TEXT --from t --force", "does not fit");
    stop(server);
    rig.sh("cmp disk.img before");
}

#[test]
fn a_source_that_changes() {
    let scratch = Scratch::new();
    scratch.sh("mkdir t; head -c 40M /dev/zero >t/log").succeeds();
    let is_over = AtomicBool::new(false);
    let outcome = std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut log = File::options().append(true).open(scratch.join("t/log")).unwrap();
            while !is_over.load(Relaxed) {
                log.write_all(b"x").unwrap();
            }
        });
        // On a busy machine the writer may not get to run during one build.
        let outcome =
            scratch.sh("for n in $(seq 50); do rm -f a.img; platterfs mkfs -q a.img --from t; done").run();
        is_over.store(true, Relaxed);
        outcome
    });
    outcome.refuses(1, "t: ./log: it changed while it was being read");
    assert!(!scratch.join("a.img").exists());
}

#[test]
fn a_disk_that_holds_data_or_is_mounted_is_not_replaced() {
    let disk = Disk::new("--size 1M");
    let run = |script| disk.scratch.sh(script).run();
    run("mkdir t; platterfs mkfs disk.img --from t").refuses(1, "use --force");
    run("echo notes >notes; platterfs mkfs notes --from t").exits(1);
    run("platterfs export disk.img -o disk.img").refuses(1, "it is a platterfs disk");
    run("SOURCE_DATE_EPOCH=soon platterfs mkfs a.img --from t").refuses(2, "SOURCE_DATE_EPOCH");
    let mount = disk.mount("");
    run("platterfs mkfs disk.img --from t --force").refuses(1, "it is mounted");
    run("platterfs mkfs a.img --from disk.img").refuses(1, "it is mounted");
    run("platterfs snapshot mnt disk.img --force").refuses(1, "it is mounted");
    run("platterfs snapshot mnt notes").refuses(1, "use --force");
    run("platterfs snapshot mnt mnt/copy.img").refuses(1, "put it outside mnt");
    mount.unmount();
    assert_eq!(run("cat notes; ls -A").exits(0), "notes\ndisk.img\nmnt\nnotes\nt\n");
}

#[test]
fn a_tar_does_not_replace_a_disk_in_use_that_starts_with_no_superblock() {
    let scratch = Scratch::new();
    let script = "truncate -s 3M parted.img; platterfs mkfs parted.img --offset 1M
        platterfs mkfs damaged.img --size 1M; dd if=/dev/zero of=damaged.img count=1 conv=notrunc
        md5sum *.img >sums";
    scratch.sh(script).succeeds();
    scratch.sh("platterfs export parted.img --offset 1M -o parted.img").run().refuses(1, "in use");
    scratch.sh("platterfs export damaged.img -o damaged.img").run().refuses(1, "in use");
    scratch.sh("md5sum -c sums").succeeds();
}
