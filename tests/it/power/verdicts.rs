//! What crashtest says of the usual ways to replace a file, and of SQLite.

use super::{assert_says, crashtest};
use crate::support::{Mount, OrdinaryUser, Run, Scratch, platterfs};

pub const OLD_OR_NEW: &str =
    r#"grep -qx new f || { grep -qx old f && ! grep -q saved "$PLATTERFS_OUTPUT"; }"#;

#[track_caller]
fn replace(steps: &str, code: i32) -> String {
    crashtest(&Scratch::new(), "echo old >f", &format!("{steps} && echo saved"), OLD_OR_NEW).run().exits(code)
}

#[test]
fn overwriting_in_place_can_leave_the_file_empty() {
    assert_says(&replace("echo new >f && sync f", 1), &["FAILED", "truncate f to 0 bytes", "f is empty"]);
}

#[test]
fn fsyncing_only_after_the_rename_can_leave_the_file_empty() {
    let output = replace("echo new >tmp && mv tmp f && sync f .", 1);
    assert_says(&output, &["LOST  write 4 bytes to tmp", "kept  rename tmp to f", "f is empty"]);
}

#[test]
fn without_an_fsync_of_the_directory_the_old_contents_outlive_saved() {
    let output = replace("echo new >tmp && sync tmp && mv tmp f", 1);
    assert_says(
        &output,
        &["LOST  rename tmp to f", "No fsync of the directory .", "its old contents", "| saved"],
    );
}

#[test]
fn fsync_rename_and_fsync_of_the_directory_pass() {
    assert_says(&replace("echo new >tmp && sync tmp && mv tmp f && sync .", 0), &["PASSED"]);
}

#[test]
fn synchronous_writes_count_as_fsyncs() {
    for flags in ["sync", "dsync", "direct,sync"] {
        replace(&format!("echo new | dd of=tmp oflag={flags} && mv tmp f && sync ."), 0);
    }
}

#[track_caller]
fn sqlite(journal_mode: &str, synchronous: &str, code: i32) -> String {
    let setup = format!(
        "sqlite3 db 'pragma journal_mode={journal_mode}; create table a(n); create table b(n);
                     insert into a values(100); insert into b values(0)'"
    );
    let run = format!(
        "sqlite3 db 'pragma synchronous={synchronous}; begin; update a set n=70; update b set n=30; commit' && echo saved"
    );
    let check = r#"case $(sqlite3 db 'pragma integrity_check; select * from a, b' | xargs) in
        'ok 70|30') ;; 'ok 100|0') ! grep -q saved "$PLATTERFS_OUTPUT" ;; *) false ;; esac"#;
    crashtest(&Scratch::new(), &setup, &run, check).run().exits(code)
}

#[test]
fn sqlite_with_a_rollback_journal_passes() {
    sqlite("delete", "extra", 0);
}

#[test]
fn sqlite_with_a_write_ahead_log_passes() {
    sqlite("wal", "extra", 0);
}

#[test]
fn sqlite_without_fsync_fails() {
    for journal_mode in ["delete", "wal"] {
        let output = sqlite(journal_mode, "off", 1);
        assert!(!output.contains("even when"), "{output}");
    }
}

/// This is the gap that `synchronous=EXTRA` exists to close.
#[test]
fn sqlite_without_the_last_fsync_of_the_directory_can_undo_a_commit() {
    assert_says(&sqlite("delete", "full", 1), &["LOST  remove db-journal", "| saved"]);
}

#[test]
fn the_kept_image_is_the_state_before_the_check_touched_it() {
    let scratch = Scratch::new();
    let check = format!("{OLD_OR_NEW}; verdict=$?; echo spoiled >f; exit $verdict");
    let output = crashtest(&scratch, "echo old >f", "echo new >tmp; sync tmp; mv tmp f; echo saved", &check)
        .run()
        .exits(1);
    let image = output.split_whitespace().find(|word| word.ends_with("crash.img")).unwrap();
    platterfs().args(["fsck", "-n", image]).succeeds();
    let mount = Mount::new(image, &scratch.join("mnt"), "");
    assert_eq!(mount.sh("ls -A; cat f tmp").succeeds(), "f\ntmp\nold\nnew\n");
    assert_eq!(
        scratch.sh(&format!("cd $(dirname {image}); stat -c %a crash.img output; cat output")).succeeds(),
        "600\n600\nsaved\n"
    );
}

#[test]
fn an_ordinary_user_gets_both_verdicts() {
    let user = OrdinaryUser::new();
    for (ending, code) in [("", 1), ("sync .;", 0)] {
        let script = format!(
            "platterfs crashtest --setup 'echo old >f' --run 'echo new >t; sync t; mv t f; {ending} echo saved' --check '{OLD_OR_NEW}'"
        );
        user.sh(&script).run().exits(code);
    }
}
