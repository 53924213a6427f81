//! `export`: parts of a disk, an ordinary user, and damage.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use super::make_tar;
use crate::support::{OrdinaryUser, Run, Scratch};

#[test]
fn a_directory_or_one_file_is_exported_and_the_disk_is_not_written() {
    let scratch = Scratch::new();
    let script = "mkdir -p t/d/e; echo >t/d/f; ln -s /d t/link; platterfs mkfs -q a.img --from t; chmod 400 a.img; cp a.img before
        for path in /d link/ d/f link; do platterfs export a.img $path -o - | tar t | xargs; done
        mkdir empty; platterfs export a.img d/f --to empty; ls empty
        platterfs export a.img -o a.tar; stat -c %a a.tar; cmp a.img before";
    assert_eq!(scratch.sh(script).succeeds(), "./ ./e/ ./f\n./ ./e/ ./f\n./ ./f\n./ ./link\nf\n600\n");
    scratch.sh("platterfs export a.img nowhere -o a.tar").run().refuses(1, "a.img: nowhere: No such file");
    scratch.sh("platterfs export a.img --to t").run().refuses(1, "t: it is not empty");
    scratch.sh("platterfs export a.img -o /dev/full").run().refuses(1, "No space left");
    scratch.sh("platterfs export a.img").run().refuses(2, "--output");
}

#[test]
fn what_was_synced_before_a_power_cut_is_exported() {
    let scratch = Scratch::new();
    let mut disk = platterfs::Disk::create(scratch.join("a.img"), 1 << 20).unwrap();
    disk.format().unwrap();
    let files = disk.mount().unwrap();
    files.write("f", b"synced").and_then(|()| files.sync("f")).unwrap();
    drop(files.cut_power());
    assert_eq!(
        scratch.sh("cp a.img before; platterfs export a.img -o - | tar xO; cmp a.img before").succeeds(),
        "synced"
    );
}

#[test]
fn an_ordinary_user_fills_read_only_directories_and_gains_no_setuid_file() {
    let (user, scratch) = (OrdinaryUser::new(), Scratch::new());
    let entries = "add('shut', DIRTYPE, mode=0); add('shut/f', data=b'x', mode=0, pax_headers={'SCHILY.xattr.user.a': 'b'}); \
        add('su', mode=0o6755); add('z', LNKTYPE, linkname='shut/f'); add('dev/null', CHRTYPE, devmajor=1, devminor=3)";
    make_tar(&scratch, user.home().join("a.tar").to_str().unwrap(), entries).succeeds();
    let outcome = user.sh("platterfs mkfs a.img --from a.tar; platterfs export a.img --to copy").run();
    for words in ["./dev/null: it could not be made", "only root can give files away", "1 problem"] {
        assert!(outcome.stderr.contains(words), "{outcome:#?}");
    }
    outcome.exits(1);
    let script = "cd copy; stat -c '%n %a %h' su z; stat -c %a shut; chmod 700 shut z; cat z; getfattr --only-values -n user.a shut/f";
    assert_eq!(user.sh(script).succeeds(), "su 755 1\nz 0 2\n0\nxb");
}

/// Zeroes the block of `a.img` that `is_it` picks. Its blocks have 1 KiB.
fn zero_block(scratch: &Scratch, is_it: impl Fn(&[u8]) -> bool) {
    let index = fs::read(scratch.join("a.img")).unwrap().chunks(1024).position(is_it).unwrap();
    File::options()
        .write(true)
        .open(scratch.join("a.img"))
        .unwrap()
        .write_all_at(&[0; 1024], index as u64 * 1024)
        .unwrap();
}

fn holds(block: &[u8], text: &str) -> bool {
    block.windows(text.len()).any(|window| window == text.as_bytes())
}

#[test]
fn of_a_damaged_disk_all_that_can_be_read_is_saved_and_the_rest_is_named() {
    let scratch = Scratch::new();
    let script = "mkdir -p t/many t/links; for n in $(seq 100 399); do echo $n >t/many/name-$n; done
        for n in $(seq 9); do ln -s target-$n t/links/$n; done; seq 100000 102000 >t/numbers; platterfs mkfs a.img --from t";
    scratch.sh(script).succeeds();
    zero_block(&scratch, |block| block.starts_with(b"PLATTRFS"));
    zero_block(&scratch, |block| holds(block, "name-200"));
    zero_block(&scratch, |block| holds(block, "target-5"));
    zero_block(&scratch, |block| holds(block, "101000\n"));
    for script in [
        "platterfs export a.img --to copy",
        "rm -r copy; mkdir copy; platterfs export a.img -o - | tar -C copy -x",
    ] {
        let outcome = scratch.sh(script).run();
        for words in [
            "./many: some of its names are lost",
            "./links/5: block",
            "./numbers: zeros stand for 1024 bytes",
            "5 problems",
        ] {
            assert!(outcome.stderr.contains(words), "{outcome:#?}");
        }
        outcome.exits(1);
        let saved = scratch.sh("cat copy/many/name-{100,150,250,399}; ls copy/links | wc -l; cmp -l t/numbers copy/numbers | wc -l || true");
        assert_eq!({ saved }.succeeds(), "100\n150\n250\n399\n6\n1024\n");
        assert!(fs::read_dir(scratch.join("copy/many")).unwrap().count() > 260);
    }
}

#[test]
fn a_damaged_disk_is_no_source_for_another() {
    let scratch = Scratch::new();
    scratch.sh("mkdir t; seq 100000 102000 >t/numbers; platterfs mkfs a.img --from t").succeeds();
    zero_block(&scratch, |block| holds(block, "101000\n"));
    scratch.sh("platterfs mkfs b.img --from a.img").run().refuses(1, "a.img: ./numbers: ");
    assert!(!scratch.join("b.img").exists());
}
