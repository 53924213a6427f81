//! Stores through shared mappings, which only the kernel knows of: copies and endings must not lose them.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::thread;

use memmap2::MmapMut;
use nix::unistd::{Whence, lseek};

use super::{await_fault, fault};
use crate::support::{Disk, Mount, OrdinaryUser, Run, Scratch, as_user, eventually, isolated, require_root};

const PAGE: usize = 4096;
const FILE_BYTES: usize = 256 * PAGE;

/// The start of a script: a process that maps `mnt/file`, and does what it is asked. The test's own mapping
/// would not do beside other programs, since a child's exec writes it back.
pub const MAPPER: &str = r#"
    coproc python3 -c 'if 1:
        import mmap, os, sys
        file = os.open("mnt/file", os.O_RDWR | os.O_CREAT)
        os.ftruncate(file, max(1 << 20, os.fstat(file).st_size))
        pages = mmap.mmap(file, 0)
        for line in sys.stdin:
            try:
                exec(line)
                print("ok", flush=True)
            except OSError as error:
                print(error.strerror, flush=True)'
    ask() { echo "$1" >&"${COPROC[1]}"; read -r said <&"${COPROC[0]}"; test "$said" = "${2:-ok}"; }
    store() { ask "pages[$1:$1 + 5] = b'hello'"; }
    has() { test "$(dd if="$1" bs=1 skip="$2" count=5 status=none | tr -d '\0')" = hello; }
    quit() { local id=$COPROC_PID; echo 'os._exit(0)' >&"${COPROC[1]}"; wait "$id"; }
"#;

fn map(path: &Path) -> (File, MmapMut) {
    let file = File::options().read(true).write(true).create_new(true).open(path).unwrap();
    file.set_len(FILE_BYTES as u64).unwrap();
    // SAFETY: nothing truncates the file while it is mapped.
    let pages = unsafe { MmapMut::map_mut(&file) }.unwrap();
    (file, pages)
}

/// Runs `script` beside the mount, after [`MAPPER`].
#[track_caller]
fn with_mapper(disk: &Disk, script: &str) {
    disk.scratch.sh(&format!("{MAPPER}\nset -x; {script}")).succeeds();
}

#[test]
fn every_way_of_copying_sees_the_stores() {
    let preparations = [
        ":",
        "fallocate -l 1M mnt/file",
        "echo data | dd of=mnt/file bs=1 seek=300000 conv=notrunc; sync mnt/file",
        "cat mnt/file >/dev/null; stat mnt/file; ls -l mnt; cat mnt/file >/dev/null; stat mnt/file",
        "store 500000; ask 'pages.flush()'; stat mnt/file",
        "store 70000; ask 'pages.flush()'; fallocate -p -l 1M mnt/file; stat mnt/file",
        "ask 'pages[70000]'; setfacl -m u::rwx mnt/file",
    ];
    let copiers = [
        "cp mnt/file copy",
        "cp --sparse=always mnt/file copy",
        "cp mnt/file mnt/copy; cat mnt/copy >copy",
        "tar -Scf - mnt/file | tar -xOf - >copy",
        "ask 'out = os.open(\"mnt/copy\", os.O_WRONLY | os.O_CREAT); os.copy_file_range(file, out, 1 << 20, 0)'
         ask 'os.close(out)'; cat mnt/copy >copy",
        "echo 'get /file copy' | platterfs shell mnt",
    ];
    // The small disk has four blocks to a page.
    for geometry in ["--size 16M", "--size 6M"] {
        let disk = Disk::new(geometry);
        let mount = disk.mount("");
        let mut script = String::from("ask pass\n");
        for (preparation, copier) in preparations.iter().flat_map(|one| copiers.map(|other| (one, other))) {
            script += &format!(
                "rm -f copy mnt/copy; truncate -s 0 mnt/file; truncate -s 1M mnt/file; {preparation}
                 store 70000; store 900000; {copier}; cmp copy mnt/file; has copy 70000; has copy 900000\n"
            );
        }
        with_mapper(&disk, &(script + "quit"));
        mount.unmount();
        disk.assert_clean();
    }
}

#[test]
fn seeks_and_block_counts_are_exact_around_stores() {
    let disk = Disk::new("--size 16M");
    let mount = disk.mount("");
    let (file, mut pages) = map(&mount.join("file"));
    let seek =
        |page: usize, whence| lseek(&file, (page * PAGE) as i64, whence).ok().map(|at| at as usize / PAGE);
    let blocks = || file.metadata().unwrap().blocks();
    assert!(pages.iter().all(|&byte| byte == 0));
    assert_eq!((blocks(), seek(0, Whence::SeekData), seek(0, Whence::SeekHole)), (0, None, Some(0)));

    pages[10 * PAGE] = 1;
    assert_eq!(blocks(), 8);
    pages[12 * PAGE] = 1;
    assert_eq!(blocks(), 16);
    pages[11 * PAGE] = 1;
    assert_eq!(seek(10, Whence::SeekHole), Some(13));
    pages[5 * PAGE] = 1;
    assert_eq!(seek(0, Whence::SeekData), Some(5));
    // These fill one hole, and begin the next.
    (6..10).chain([13]).for_each(|page| pages[page * PAGE] = 1);
    assert_eq!(seek(5, Whence::SeekHole), Some(14));
    pages[FILE_BYTES - 1] = 1;
    assert_eq!((seek(14, Whence::SeekData), seek(255, Whence::SeekHole)), (Some(255), Some(256)));
    assert_eq!((blocks(), seek(256, Whence::SeekHole), seek(256, Whence::SeekData)), (80, None, None));
}

#[test]
fn a_file_that_was_only_read_stays_sparse() {
    let disk = Disk::new("--size 16M");
    let script = "truncate -s 4M hollow sparse; echo x >>sparse; cat hollow sparse >/dev/null
                  cp -a hollow hollow2; cp -a sparse sparse2; stat -c %b hollow sparse hollow2 sparse2
                  cat hollow sparse >/dev/null; tar -Scf - hollow sparse | wc -c";
    assert_eq!(disk.mount("").sh(script).succeeds(), "0\n8\n0\n8\n10240\n");
}

#[test]
fn a_new_mode_holds_for_a_file_that_is_all_hole_as_root() {
    require_root();
    let disk = Disk::new("--size 16M");
    let mount = disk.mount("allow_other");
    for change in ["setfacl -m o::- file", "echo 'chmod /file 600' | platterfs shell \"$PWD\""] {
        let (_file, pages) = map(&mount.join("file"));
        mount.sh("chmod 644 file").succeeds();
        assert_eq!(pages[0], 0);
        mount.sh(change).succeeds();
        as_user(1000, &[1000], &mount.sh("cat file")).run().refuses(1, "Permission denied");
        fs::remove_file(mount.join("file")).unwrap();
    }
}

#[test]
fn more_stats_than_there_are_workers_all_see_a_store() {
    let disk = Disk::new("--size 16M");
    // Each write then needs a worker of its own.
    let mount = disk.mount("sync");
    let (file, mut pages) = map(&mount.join("file"));
    pages.fill(1);
    thread::scope(|scope| {
        for _ in 0..300 {
            scope.spawn(|| assert_ne!(file.metadata().unwrap().blocks(), 0));
        }
    });
}

/// A script that ends a mount in each of these ways while a file is mapped.
fn endings(ways: &[&str]) -> String {
    let mut script = String::from("set -x; mkdir mnt; platterfs mkfs disk.img --size 16M\n");
    for way in ways {
        script += &format!(
            "env --default-signal platterfs mount -f disk.img mnt -o volatile & daemon=$!
             until platterfs stats mnt >/dev/null 2>&1; do kill -0 $daemon; sleep 0.01; done
             {MAPPER}
             store 70000; {way}; wait $daemon; if test -n \"${{COPROC_PID:-}}\"; then quit; fi
             platterfs mount disk.img mnt; has mnt/file 70000; rm mnt/file; platterfs unmount mnt\n"
        );
    }
    script
}

const ENDINGS: [&str; 5] = [
    "kill -TERM $daemon",
    "kill -INT $daemon",
    "kill -HUP $daemon",
    "platterfs unmount --lazy mnt; kill $daemon",
    "platterfs unmount --lazy mnt; quit",
];

#[test]
fn an_ordinary_users_endings_collect_the_stores() {
    OrdinaryUser::new().sh(&endings(&ENDINGS)).succeeds();
}

#[test]
fn roots_endings_collect_the_stores_as_root() {
    require_root();
    let only_roots = ["platterfs unmount --force mnt", "umount -l mnt; quit"];
    let scratch = Scratch::new();
    isolated(&scratch.sh(&endings(&[&ENDINGS[..], &only_roots].concat()))).succeeds();
}

#[test]
fn an_ending_collects_stores_to_pages_that_came_by_a_write_or_after_a_collection() {
    for preparation in ["head -c 1M /dev/zero >mnt/file", "store 0; platterfs explain mnt -- true"] {
        let disk = Disk::new("--size 16M");
        let mount = disk.mount("volatile");
        let end = format!("kill {}; while test -e mnt/file; do sleep 0.01; done; quit", mount.daemon().pid());
        with_mapper(&disk, &format!("ask pass; {preparation}; store 70000; {end}"));
        mount.wait().exits(0);
        assert_eq!(&fs::read(disk.mount("").join("file")).unwrap()[70000..70005], b"hello");
    }
}

#[test]
fn force_collects_the_stores_from_behind_a_stall_as_root() {
    require_root();
    let disk = Disk::new("--size 16M");
    let mount = disk.mount("sync");
    let script = "store 70000; platterfs fault mnt add stall; platterfs unmount --force mnt; quit";
    with_mapper(&disk, script);
    mount.wait().exits(0);
    assert_eq!(&fs::read(disk.mount("").join("file")).unwrap()[70000..70005], b"hello");
}

#[test]
fn a_power_cut_ends_a_mount_while_a_stat_waits_for_stores() {
    let disk = Disk::new("--size 16M");
    let mount = disk.mount("sync");
    let script = "ask 'pages[:] = b\"x\" * len(pages)'; platterfs fault mnt add stall
                  stat mnt/file || true; quit";
    let waiting = disk.scratch.sh(&format!("{MAPPER}\n{script}")).start();
    eventually("the stall", || fault(&mount, "list").contains("stall"));
    await_fault(&mount);
    mount.command("powercut").succeeds();
    mount.wait().exits(0);
    waiting.wait().exits(0);
}

/// Leaves room for a few blocks, and a file whose last page alone has a block.
fn nearly_full(disk: &Disk) -> Mount {
    let mount = disk.mount("");
    let script = "truncate -s 1048575 file; echo >>file; head -c 12K /dev/zero >spare; sync file spare
                  cat /dev/zero >fill || true; sync fill; rm spare";
    mount.sh(script).succeeds();
    mount
}

#[test]
fn a_store_that_finds_no_room_fails_msync_and_fsync() {
    for sync in ["pages.flush()", "os.fsync(file)", "pages.close(); os.fsync(os.open(\"mnt/file\", 0))"] {
        let disk = Disk::new("--size 16M");
        let mount = nearly_full(&disk);
        // One request carries all of these pages, and the first of them fit.
        let script = format!(
            "ask 'pages[-524288:] = b\"x\" * 524288'; ask '{sync}' 'No space left on device'
             cp mnt/file copy; test $(tr -cd x <copy | wc -c) = 524288; quit"
        );
        with_mapper(&disk, &script);
        mount.unmount();
        disk.assert_clean();
        assert!(fs::read(disk.mount("").join("file")).unwrap().ends_with(&[b'x'; PAGE]));
    }
}

#[test]
fn a_full_disk_has_a_reserve_for_stores_that_no_write_can_take() {
    let disk = Disk::new("--size 16M");
    let mount = nearly_full(&disk);
    let script = "for round in 1 2 3; do cat /dev/zero >>mnt/fill || sync mnt/fill; done
                  test $(stat -f -c %a mnt) = 0
                  ask 'pages[:131072] = b\"x\" * 131072'; ask 'pages.flush()'; platterfs powercut mnt; quit";
    with_mapper(&disk, script);
    mount.wait();
    disk.assert_clean();
    assert!(fs::read(disk.mount("").join("file")).unwrap().starts_with(&[b'x'; 128 << 10]));
}

/// Each change is made to `model` too, which is on the host.
const CHANGES_TO_WAITING_STORES: &str = r#"
    ask 'pages[:] = b"x" * len(pages)'; quit; head -c 1M /dev/zero | tr '\0' x >model
    same() { cmp model mnt/file; dd if=mnt/file iflag=direct bs=1M status=none | cmp model; cp mnt/file copy; cmp model copy; }
    both() { for file in model mnt/file; do "$@" $file; done; same; }
    punch() { fallocate -p -o 700001 -l 20000 "$1" || test "$1" != model; } # It ends with an fsync.
    overwrite() { echo new | dd of="$1" bs=1 seek=800000 conv=notrunc status=none; }
    same; test $(stat -c %b mnt/file) -ge 2048
    both truncate -s 1000000; both truncate -s 1010000; both punch
    sync mnt/file && exit 1; mv mnt/file mnt/fill && exit 1
    truncate -s -64K mnt/fill; sync mnt/file && exit 1; same
    rm mnt/fill; both overwrite
"#;

#[test]
fn stores_without_room_are_part_of_the_file_and_are_written_once_there_is_some() {
    let cut = "platterfs powercut mnt";
    let timer = "until cp disk.img image; echo 'get file copy' | platterfs shell image && cmp model copy; do sleep 0.2; done";
    let endings = [
        ("--size 16M", format!("sync mnt/file; {cut}")),
        ("--size 16M", format!("{timer}; {cut}")),
        ("--size 6M", "platterfs unmount mnt".into()),
    ];
    for (geometry, ending) in endings {
        let disk = Disk::new(geometry);
        let mount = disk.mount("commit=1");
        mount.sh("cat /dev/zero >fill || sync fill").succeeds();
        with_mapper(&disk, &format!("{CHANGES_TO_WAITING_STORES}{ending}"));
        mount.wait();
        disk.assert_clean();
        disk.mount("").sh("cmp file ../model").succeeds();
    }
}

#[test]
fn stores_that_have_no_room_can_still_be_copied() {
    let disk = Disk::new("--size 16M");
    let mount = disk.mount("");
    mount
        .sh("head -c 300K /dev/zero >spare; cat /dev/zero >fill || true; sync spare fill; rm spare")
        .succeeds();
    let script = "ask 'pages[:] = b\"x\" * len(pages)'; ls -l mnt; tar -Scf - mnt/file | tar -xOf - >copy
                  test $(tr -cd x <copy | wc -c) = 1048576; ask 'pages.flush()' 'No space left on device'; quit";
    with_mapper(&disk, script);
    mount.unmount();
}

fn fails_for_a_store_that_finds_no_room(ending: &str) {
    let disk = Disk::new("--size 16M");
    let mount = nearly_full(&disk);
    let script = format!("{MAPPER}\nask 'pages[:] = b\"x\" * len(pages)'; {ending}");
    disk.scratch.sh(&script).arg(mount.daemon().pid().to_string()).succeeds();
    let outcome = mount.wait();
    assert!(outcome.stderr.contains("not everything could be written: no space"), "{outcome:#?}");
    outcome.exits(1);
}

#[test]
fn an_ending_fails_if_a_store_finds_no_room() {
    fails_for_a_store_that_finds_no_room("kill $0; while test -e mnt/file; do sleep 0.01; done; quit");
    fails_for_a_store_that_finds_no_room("quit; platterfs unmount mnt && exit 1; :");
}

#[test]
fn a_forced_ending_fails_if_a_store_finds_no_room_as_root() {
    require_root();
    fails_for_a_store_that_finds_no_room("platterfs unmount --force mnt && exit 1; quit");
}
