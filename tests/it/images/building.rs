//! `mkfs --from`: sizes, places, and tars of unusual shape.

use std::fs;

use super::{REPRODUCIBLY, make_tar};
use crate::network::rig::{Rig, stop};
use crate::support::{Run, Scratch, isolated, require_root};

/// `tar -tv` of an image, with single spaces and without the times.
fn listing(scratch: &Scratch, image: &str) -> String {
    let script = format!(
        "platterfs export {image} -o - | tar --numeric-owner -tv | awk '{{ $4 = $5 = \"\"; print }}' | tr -s ' '"
    );
    scratch.sh(&script).succeeds()
}

#[test]
fn the_page_on_images() {
    let page = include_str!("../../../docs/images.md");
    let script =
        String::from_iter(page.split("```sh\n").skip(1).map(|rest| rest.split("```").next().unwrap()));
    assert!(script.contains("snapshot"));
    Scratch::new().sh(&script).succeeds();
}

#[test]
fn an_image_fits_its_contents_with_a_little_room() {
    let scratch = Scratch::new();
    let trees = [
        ("true", 256 << 10),
        ("head -c 30M /dev/urandom >big; truncate -s 1T hole", 36 << 20),
        ("seq 3000 | xargs printf '%0200d\\n' | xargs touch", 3 << 20),
        ("seq 600 | xargs mkdir; for d in *; do echo >$d/f; done", 2 << 20),
    ];
    for (script, most_bytes) in trees {
        scratch.sh(&format!("rm -rf t a.img; mkdir t; (cd t; {script}); platterfs mkfs a.img --from t; platterfs fsck -n a.img")).succeeds();
        let size = fs::metadata(scratch.join("a.img")).unwrap().len();
        assert!(size <= most_bytes, "{script}: {size}");
        let files = platterfs::Disk::open(scratch.join("a.img")).unwrap().mount().unwrap();
        files.write("more", &vec![1; size as usize / 50]).unwrap();
    }
}

#[test]
fn a_fitted_image_grows_until_its_journal_holds_the_largest_xattr() {
    let scratch = Scratch::new();
    make_tar(&scratch, "a.tar", "add('f', pax_headers={'SCHILY.xattr.user.big': 'x' * 60000})").succeeds();
    scratch.sh("platterfs mkfs a.img --from a.tar").succeeds();
    let files = platterfs::Disk::open(scratch.join("a.img")).unwrap().mount().unwrap();
    assert_eq!(files.xattr("f", "user.big").unwrap().unwrap().len(), 60000);
}

#[test]
fn files_lie_in_the_order_of_a_walk() {
    let scratch = Scratch::new();
    let paths = ["a", "b/a", "b/c/d", "b/e", "c", "d/a"];
    for (index, path) in paths.iter().enumerate().rev() {
        let path = scratch.join("t").join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, format!("<file {index}>").repeat([1, 90_000, 700][index % 3])).unwrap();
    }
    scratch.sh("platterfs mkfs a.img --from t").succeeds();
    assert_eq!(scratch.sh("grep -ao '<file .>' a.img | awk '!seen[$0]++' | tr -dc 0-9").succeeds(), "012345");
}

#[test]
fn entries_may_come_in_any_order_and_again() {
    let scratch = Scratch::new();
    let entries = "add('early', LNKTYPE, linkname='./d/f'); add('/d//f', data=b'one', uid=7); add('d', DIRTYPE, mode=0o700); \
        add('g', data=b'old'); add('kept', LNKTYPE, linkname='g'); add('g', data=b'newer'); add('g', LNKTYPE, linkname='g'); \
        add('s', SYMTYPE, linkname='/etc'); add('s', DIRTYPE); add('s/passwd'); add('.', DIRTYPE, mode=0o750)";
    make_tar(&scratch, "a.tar", entries).succeeds();
    scratch.sh("platterfs mkfs a.img --from a.tar; platterfs fsck -n a.img; platterfs mkfs b.img --from a.img --owner 5:6").succeeds();
    let expected = "drwxr-x--- 0/0 0 ./\ndrwx------ 0/0 0 ./d/\n-rw-r--r-- 7/0 3 ./d/f\nhrw-r--r-- 7/0 0 ./early link to ./d/f\n\
        -rw-r--r-- 0/0 5 ./g\n-rw-r--r-- 0/0 3 ./kept\ndrw-r--r-- 0/0 0 ./s/\n-rw-r--r-- 0/0 0 ./s/passwd\n";
    assert_eq!(listing(&scratch, "a.img"), expected);
    assert_eq!(listing(&scratch, "b.img"), expected.replace("0/0", "5/6").replace("7/0", "5/6"));
}

#[test]
fn older_formats_of_tar_are_read() {
    let scratch = Scratch::new();
    let script = "mkdir -p t/d; echo hello >t/d/f; ln t/d/f t/g; ln -s d/f t/l
        for n in $(seq 40); do echo $n | dd of=t/sparse bs=64k seek=$n conv=notrunc status=none; done
        for flags in --format=v7 --format=ustar '--format=oldgnu -S' '--format=gnu -S -V label -g snar' '--format=pax --pax-option=comment=x'; do
            tar $flags -C t -c . | platterfs mkfs a.img --force --from -
            rm -rf copy; platterfs export a.img --to copy; diff -r --no-dereference t copy; test copy/g -ef copy/d/f
        done";
    scratch.sh(script).succeeds();
}

#[test]
fn an_xattr_of_another_system_is_left_out_with_one_warning() {
    let scratch = Scratch::new();
    make_tar(
        &scratch,
        "a.tar",
        "[add(name, pax_headers={'SCHILY.xattr.com.apple.x': '1'}) for name in 'ab']",
    )
    .succeeds();
    scratch
        .sh("platterfs mkfs a.img --from a.tar")
        .run()
        .refuses(0, "./a: the xattr com.apple.x cannot be stored");
}

#[test]
fn a_tree_may_be_deeper_than_a_path_is_long() {
    let scratch = Scratch::new();
    make_tar(
        &scratch,
        "a.tar",
        "add('deep/' * 1200 + 'f', data=b'x'); add('link', LNKTYPE, linkname='deep/' * 1200 + 'f')",
    )
    .succeeds();
    let script = format!(
        "ulimit -n 200; {REPRODUCIBLY} a.img --from a.tar --owner $(id -u):$(id -g); platterfs export a.img --to copy
         {REPRODUCIBLY} b.img --from copy; cmp a.img b.img; find copy -links 2 -type f | wc -l; rm -r copy"
    );
    assert_eq!(scratch.sh(&script).succeeds(), "2\n");
}

#[test]
fn an_image_in_its_own_source_is_left_out() {
    let scratch = Scratch::new();
    scratch.sh("echo >f; platterfs mkfs a.img --from .; platterfs mkfs a.img --from . --force").succeeds();
    assert_eq!(scratch.sh("platterfs export a.img -o - | tar t; ls -A").succeeds(), "./\n./f\na.img\nf\n");
}

#[test]
fn a_blank_file_keeps_its_size_and_a_replaced_one_its_mode_and_its_names() {
    let script = "mkdir t; echo >t/f; truncate -s 9M a.img; chmod 640 a.img; ln -s a.img link
        platterfs mkfs -q link --from t; stat -c '%s %a' a.img
        platterfs mkfs -q link --from t --force; stat -c '%s %a' a.img
        echo >t/g; ln a.img second; platterfs mkfs -q a.img --from t --force; platterfs export second -o - | tar t";
    assert_eq!(Scratch::new().sh(script).succeeds(), "9437184 640\n262144 640\n./\n./f\n./g\n");
}

#[test]
fn a_disk_shrinks_in_place_with_its_users_and_its_flags() {
    let script = "platterfs mkfs -q a.img --size 64M
        printf 'cr ann secret\\nmk f\\nchattr +id f\\n' | platterfs shell a.img >/dev/null
        platterfs export a.img -o a.tar; platterfs mkfs -q b.img --from a.tar
        platterfs mkfs -q a.img --from a.img --force; stat -c %s a.img; platterfs fsck -n a.img >/dev/null
        printf 'lsattr f\\nlogin ann secret\\n' | platterfs shell a.img; echo lsattr f | platterfs shell b.img";
    let printed = Scratch::new().sh(script).succeeds();
    assert!(
        printed.starts_with("262144\n") && printed.matches("id").count() == 2 && !printed.contains("No"),
        "{printed}"
    );
}

/// An old record or inode would pass for a new one, since the UUID is the same.
#[test]
fn nothing_is_left_of_an_earlier_format_with_the_same_uuid() {
    let rig = Rig::new();
    rig.sh(&format!("mkdir t; echo hello >t/f; {REPRODUCIBLY} fresh.img --size 24M --from t; {REPRODUCIBLY} empty.img --size 24M"));
    let use_it = || {
        let files = platterfs::Disk::open(rig.path("disk.img")).unwrap().mount().unwrap();
        files.write("old", &vec![7; 15 << 20]).unwrap();
        files.unmount().unwrap();
    };
    rig.sh("cp fresh.img disk.img");
    for (disk, from, expected) in [
        ("tcp://$TEXT", "--from t", "fresh"),
        ("nbd://$NBD", "--from t", "fresh"),
        ("tcp://$TEXT", "", "empty"),
    ] {
        use_it();
        let server = rig.serve("");
        rig.sh(&format!("{REPRODUCIBLY} {disk} --force {from}"));
        stop(server);
        rig.sh(&format!("cmp disk.img {expected}.img"));
    }
    use_it();
    rig.sh(&format!("{REPRODUCIBLY} disk.img --force; cmp disk.img empty.img"));
}

#[test]
fn a_partition_is_built_and_exported_and_nothing_outside_it_is_written() {
    let script = format!(
        "mkdir t; echo hello >t/f; head -c 6M /dev/urandom | tee before >parts.img; range='--offset 1M --sizelimit 2M'
         platterfs mkfs -q parts.img $range --force --from t; platterfs export parts.img $range -o - | tar xO
         {REPRODUCIBLY} parts.img $range --force --from t; {REPRODUCIBLY} alone.img --size 2M --from t
         cmp parts.img <(head -c 1M before; cat alone.img; tail -c 3M before)"
    );
    assert_eq!(Scratch::new().sh(&script).succeeds(), "hello\n");
}

#[test]
fn a_full_host_gives_an_error_and_no_image_as_root() {
    require_root();
    let (scratch, mount) = (Scratch::new(), "mount -t tmpfs -o size=1M none small");
    scratch.sh("mkdir t small; head -c 1100k /dev/urandom >t/f; platterfs mkfs a.img --from t").succeeds();
    for command in ["mkfs small/b.img --from t", "export a.img -o small/a.tar"] {
        let outcome =
            isolated(&scratch.sh(&format!("{mount}; trap 'ls -A small' EXIT; platterfs {command}"))).run();
        assert_eq!(outcome.stdout, "");
        outcome.refuses(1, "No space left on device");
    }
    isolated(&scratch.sh(&format!("{mount}; platterfs export a.img --to small/d")))
        .run()
        .refuses(1, "it is incomplete");
}

#[test]
fn a_compressed_tar_may_have_several_frames_and_the_padding_of_bsdtar() {
    let script = "mkdir t; seq 9000 >t/f; tar -C t -cf a.tar .
        same() { platterfs mkfs -q a.img --force --from -; platterfs export a.img -o - | tar -xO ./f | cmp - t/f; }
        for program in gzip zstd; do
            bsdtar -C t --$program -cf - . | same
            (head -c 7000 a.tar | $program; tail -c +7001 a.tar | $program) | same
        done";
    Scratch::new().sh(script).succeeds();
}
