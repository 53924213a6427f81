//! What each kind of sync saves, and what it does not.

use super::findings::report;
use super::{assert_says, crashtest};
use crate::support::{BINARY, OrdinaryUser, Run, Scratch};

const UNSAVED: &str = r#"! grep -q saved "$PLATTERFS_OUTPUT""#;

/// Under both models, for Python that is to put `new` into `f`. That has three pages, and is open as `f`.
#[track_caller]
fn assert_saves(python: &str, code: i32) {
    let run = format!(
        r#"python3 -Sc "from os import *; from mmap import mmap; f = open('f', 2); {python}" && echo saved"#
    );
    let test = ["head -c 12288 /dev/zero >f", &run, &format!("grep -q new f || {UNSAVED}")];
    for model in ["posix", "ext4"] {
        report(test, &["--model", model, "--atomic-bytes", "4096"], code);
    }
}

#[test]
fn msync_saves_only_its_own_pages() {
    assert_saves("m = mmap(f, 8192, offset=4096); m[4096:4099] = b'new'; m.flush(4096, 3)", 0);
    assert_saves("m = mmap(f, 8192, offset=4096); m[4096:4099] = b'new'; m.flush(0, 4096)", 1);
}

#[test]
fn a_synchronous_write_saves_only_its_own_pages() {
    assert_saves("pwrite(f, b'new', 0); pwrite(open('f', 1 | O_SYNC), b'x', 100)", 0);
    assert_saves("pwrite(f, b'new', 4093); pwrite(open('f', 1 | O_SYNC), b'x', 4096)", 1);
    assert_saves("pwrite(f, b'new', 0); pwritev(f, [b'x', bytes(5000)], 4095, RWF_DSYNC)", 0);
    assert_saves("pwrite(f, b'new', 0); pwritev(f, [b'x', bytes(5000)], 4096, RWF_DSYNC)", 1);
}

#[test]
fn a_copy_into_a_synchronous_file_is_saved() {
    let copy = "g = open('g', 66); write(g, b'new'); copy_file_range(g, open('f', 1 | FLAG), 3, 0, 0)";
    assert_saves(&copy.replace("FLAG", "O_SYNC"), 0);
    assert_saves(&copy.replace("FLAG", "0"), 1);
}

/// Writes `new` to the first page of `f`, and then has io_uring carry out one entry.
const URING: &str = r#"#include <fcntl.h>
    #include <linux/fs.h>
    #include <linux/io_uring.h>
    #include <sys/mman.h>
    #include <sys/syscall.h>
    #include <unistd.h>
    int main() {
        struct io_uring_params p = {}; int f = open("f", O_WRONLY), ring = syscall(SYS_io_uring_setup, 1, &p);
        char *queue = mmap(0, 4096, 3, MAP_SHARED, ring, IORING_OFF_SQ_RING);
        struct io_uring_sqe *entry = mmap(0, 64, 3, MAP_SHARED, ring, IORING_OFF_SQES);
        write(f, "new", 3);
        *entry = (struct io_uring_sqe){.fd = f, ENTRY}; ++*(int *)(queue + p.sq_off.tail);
        return syscall(SYS_io_uring_enter, ring, 1, 1, IORING_ENTER_GETEVENTS, 0, 0) != 1;
    }"#;

#[test]
fn a_sync_through_io_uring_saves_only_its_own_range() {
    let write = r#".opcode = IORING_OP_WRITE, .addr = (long)"x", .len = 1, .rw_flags = RWF_DSYNC, .off ="#;
    for (entry, code) in [
        (format!("{write} 100"), 0),
        (format!("{write} 8192"), 1),
        (".opcode = IORING_OP_FSYNC".into(), 0),
        (".opcode = IORING_OP_FSYNC, .off = 8192, .len = 100".into(), 1),
    ] {
        let scratch = Scratch::new();
        std::fs::write(scratch.join("u.c"), URING.replace("ENTRY", &entry)).unwrap();
        scratch.sh("cc -w -o u u.c").succeeds();
        let check = format!("grep -q new f || {UNSAVED}");
        let output = crashtest(&scratch, "head -c 12288 /dev/zero >f", "$OLDPWD/u && echo saved", &check)
            .run()
            .exits(code);
        assert!(!output.contains("could not be seen"), "{output}");
    }
}

#[test]
fn on_ext4_a_rename_does_not_write_a_file_that_was_preallocated() {
    let run = "fallocate -l 4 t; echo new | dd of=t conv=notrunc; mv t f; sync .";
    let test = ["echo old >f", run, "grep -q -e old -e new f"];
    assert_eq!(report(test, &["--model", "ext4"], 1)["findings"][0]["ext4"], true);
}

#[test]
fn fdatasync_saves_the_size_but_not_the_mode() {
    for (change, sync, result, code) in [
        ("truncate -s 0 f", "sync -d f", "! test -s f", 0),
        ("chmod +x f", "sync -d f", "test -x f", 1),
        ("chmod +x f", "echo x | dd of=f conv=notrunc oflag=dsync", "test -x f", 1),
        ("chmod +x f", "echo x | dd of=f conv=notrunc oflag=sync", "test -x f", 0),
    ] {
        let test =
            ["echo old >f", &format!("{change}; {sync}; echo saved"), &format!("{result} || {UNSAVED}")];
        for model in ["posix", "ext4"] {
            report(test, &["--model", model], code);
        }
    }
}

#[test]
fn on_ext4_an_fsync_saves_its_files_rename_and_an_fdatasync_does_not() {
    for (sync, code) in [("sync g", 0), ("sync -d g", 1)] {
        let test = [": >f", &format!("mv f g; {sync}; echo saved"), &format!("test -e g || {UNSAVED}")];
        report(test, &["--model", "ext4"], code);
    }
}

#[test]
fn a_write_to_a_file_with_the_sync_flag_is_saved() {
    report(
        ["echo old >f; chattr +S f", "echo new >>f; echo saved", &format!("grep -q new f || {UNSAVED}")],
        &[],
        0,
    );
}

#[test]
fn sync_and_syncfs_count_without_root_but_only_for_this_mount() {
    let user = OrdinaryUser::new();
    for (sync, code) in [("sync -f .", 0), ("sync", 0), ("sync -f /proc", 1)] {
        let script = format!(
            "platterfs crashtest --setup 'echo x >a' --run 'cp a b; {sync}; rm a' --check 'grep -qs x a b'"
        );
        user.sh(&script).run().exits(code);
    }
}

#[test]
fn a_store_through_a_mapping_can_overtake_the_fsync_of_another_file() {
    let run = |first, second| {
        format!(
            r#"python3 -c "import mmap, os; m = mmap.mmap(os.open('f', 2), 0); log = os.open('log', 2); {first}; {second}; m.flush()""#
        )
    };
    let (store, log) = ("m[:3] = b'new'", "os.write(log, b'1'); os.fsync(log)");
    let (setup, check) = ("echo old >f; : >log", "grep -q old f || test -s log");
    report([setup, &run(store, log), check], &[], 1);
    report([setup, &run(log, store), check], &[], 0);
}

/// A process can have only one seccomp supervisor, so the run of one crashtest refuses another its watch.
#[test]
fn a_refused_watch_is_noted_beside_the_verdict() {
    let scratch = Scratch::new();
    let run =
        format!(r#": >f; cd "$OLDPWD"; '{BINARY}' crashtest --run ': >a; sync -f .' --check true >inner"#);
    crashtest(&scratch, "", &run, "true").succeeds();
    assert_says(&scratch.sh("tail -n 2 inner").succeeds(), &["Note: ", "could not be watched", "PASSED"]);
}
