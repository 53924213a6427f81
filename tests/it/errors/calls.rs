//! What each fault does, as the program and then the check see it.

use super::{OLD, OLD_OR_NEW, assert_finds, faulttest};
use crate::support::{Run, Scratch};

/// The distinct things that `look` prints after each run and its restart, sorted. It follows the run's own output.
pub fn outcomes(setup: &str, run: &str, look: &str) -> Vec<String> {
    let scratch = Scratch::new();
    let check =
        format!(r#"[ "$PLATTERFS_CUT" ] || echo $(cat "$PLATTERFS_OUTPUT"; {look}) >>"$OLDPWD/seen""#);
    faulttest(&scratch, setup, run, &check).succeeds();
    scratch.sh("sort -u seen").succeeds().lines().map(Into::into).collect()
}

/// The outcome of the one run that prints `failed`, in which `f` starts as three pages of `o`.
/// A file is shown with each run of one byte squeezed, and zeros as `0`.
fn after_a_failed_fsync(before: &str, after: &str) -> String {
    const TOOLS: &str = r#"put() { head -c $3 /dev/zero | tr '\0' $1 | dd of=f bs=1M iflag=fullblock oflag=seek_bytes seek=$2 conv=notrunc; }
        show() { tr '\0' 0 <f | tr -s 0a-z; echo " $(stat -c %s f)"; }"#;
    let run = format!("set -e; {TOOLS}; {before}; sync f || {{ {after}; sync f; echo failed; show; }}");
    let seen = outcomes(&format!("{TOOLS}; put o 0 12288"), &run, &format!("{TOOLS}; show"));
    let failed: Vec<_> = seen.iter().filter_map(|line| line.strip_prefix("failed ")).collect();
    assert_eq!(failed.len(), 1, "{seen:?}");
    failed[0].into()
}

#[test]
fn data_whose_fsync_failed_reads_back_and_never_reaches_the_disk() {
    assert_eq!(after_a_failed_fsync("put n 4096 100; put a 12288 10", ":"), "onoa 12298 o0 12298");
}

#[test]
fn a_lost_page_that_is_written_again_arrives_whole() {
    assert_eq!(after_a_failed_fsync("put n 0 8192", "put x 8000 1"), "nxno 12288 onxno 12288");
}

#[test]
fn a_failed_fsync_loses_nothing_that_was_synced_before() {
    assert_eq!(after_a_failed_fsync("put s 0 10; sync -f .; put n 10 10", ":"), "sno 12288 so 12288");
}

#[test]
fn a_failed_fsync_brings_back_nothing_that_was_cut_off() {
    let before = "put n 0 12288; truncate -s 100 f; put a 100 5000";
    assert_eq!(after_a_failed_fsync(before, ":"), "na 5100 o0 5100");
}

#[test]
fn a_failed_fsync_spares_the_file_that_takes_its_place() {
    assert_eq!(after_a_failed_fsync("put n 0 10", "rm f; sync -f .; truncate -s 9 f"), "0 9 0 9");
}

#[test]
fn a_failed_commit_loses_the_rename_and_leaves_the_file_system_read_only() {
    let run = "mv f g && { sync . || { sync . || echo again; cat g; LC_ALL=C mkdir d 2>&1 | grep -o Read-only; }; }";
    let seen = outcomes(OLD, run, "ls");
    assert!(seen.contains(&"again old Read-only f".into()), "{seen:?}");
}

#[test]
fn a_write_to_a_log_does_not_save_the_rename_whose_fsync_failed() {
    let run = "echo new >t && sync t && mv t f && { sync .; echo done >>log; echo saved; }";
    assert_finds("echo old >f; : >log", run, OLD_OR_NEW, &["fsync EIO"]);
}

#[test]
fn a_failed_msync_loses_no_store_that_syncfs_had_saved() {
    let run = r#"exec python3 -uSc 'import ctypes, mmap, os
f = os.open("f", 2); m = mmap.mmap(f, 0); m[:3] = b"new"; ctypes.CDLL(None).syncfs(f); print("saved")
m[3] = 10; m.flush()'"#;
    assert_finds(OLD, run, OLD_OR_NEW, &[]);
}

#[test]
fn a_write_fails_or_is_short_and_a_new_name_finds_no_space() {
    let run = r#"exec python3 -Sc 'import errno, os
try: os.mkdir("d"); print(os.write(os.open("d/f", os.O_CREAT | os.O_WRONLY), b"12345678"))
except OSError as error: print(errno.errorcode[error.errno])'"#;
    let seen = outcomes(":", run, "find d; cat d/f");
    assert_eq!(seen, ["4 d d/f 1234", "8 d d/f 12345678", "EIO d d/f", "ENOSPC", "ENOSPC d", "ENOSPC d d/f"]);
}

#[test]
fn every_failed_read_reaches_the_program_despite_read_ahead() {
    for reader in ["dd if=f bs=4k", "dd if=f bs=3M", "dd if=f bs=1M iflag=direct"] {
        let scratch = Scratch::new();
        let (run, check) = (format!("{reader} >/dev/null"), r#"echo $PLATTERFS_STATUS >>"$OLDPWD/seen""#);
        faulttest(&scratch, "seq 400000 >f", &run, check).succeeds();
        let seen = scratch.sh("cat seen").succeeds();
        let faulty = seen.strip_prefix("0\n").unwrap();
        assert!(faulty.lines().count() > 1 && faulty.lines().all(|status| status == "1"), "{reader}: {seen}");
    }
}

#[test]
fn a_read_error_that_is_taken_for_an_empty_file_is_found() {
    let run = r#"old=$(cat f); printf '%s\nnew\n' "$old" >t && sync t && mv t f"#;
    assert_finds(OLD, run, "grep -qx old f", &["read EIO"]);
}
