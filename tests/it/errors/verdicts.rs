//! Programs whose right verdicts are known.

use super::{IGNORES_ERRORS, OLD, OLD_OR_NEW, RETRIES_FSYNC, STOPS_AT_AN_ERROR, assert_finds};
use crate::support::{OrdinaryUser, Run};

const SQLITE: [&str; 3] = [
    "sqlite3 db 'create table t(n, pad); insert into t values (0, zeroblob(5000)), (0, zeroblob(5000))'",
    "sqlite3 db 'pragma synchronous=extra; update t set n = 1' && echo saved",
    r#"[ "$(sqlite3 db 'pragma integrity_check; select count(distinct n) from t' | xargs)" = "ok 1" ] &&
       { [ "$PLATTERFS_STATUS" != 0 ] || [ "$(sqlite3 db 'select min(n) from t')" = 1 ]; }"#,
];

#[track_caller]
fn assert_exits_without_root(commands: [&str; 3], code: i32) {
    let script = r#"platterfs faulttest --setup "$0" --run "$1" --check "$2""#;
    let output = OrdinaryUser::new().sh(script).args(commands).run().exits(code);
    assert!(output.contains(if code == 0 { "PASSED" } else { "FAILED" }), "{output}");
}

#[test]
fn a_program_that_ignores_errors_fails() {
    assert_exits_without_root([OLD, IGNORES_ERRORS, OLD_OR_NEW], 1);
}

#[test]
fn a_program_that_stops_at_the_first_error_passes() {
    assert_exits_without_root([OLD, STOPS_AT_AN_ERROR, OLD_OR_NEW], 0);
}

#[test]
fn a_program_that_tries_a_failed_fsync_again_fails() {
    assert_exits_without_root([OLD, RETRIES_FSYNC, OLD_OR_NEW], 1);
}

#[test]
fn sqlite_with_synchronous_extra_passes() {
    assert_exits_without_root(SQLITE, 0);
}

#[test]
fn each_ignored_error_is_one_finding() {
    assert_finds(
        OLD,
        IGNORES_ERRORS,
        OLD_OR_NEW,
        &["create ENOSPC", "write EIO", "fsync EIO", "rename EIO", "fsync EIO"],
    );
}

#[test]
fn a_program_that_writes_again_after_a_failed_fsync_passes() {
    let run = "save() { echo new | dd of=t conv=notrunc,fsync; }; { save || save; } && mv t f && echo saved";
    assert_finds(OLD, run, OLD_OR_NEW, &[]);
}

#[test]
fn a_temporary_name_may_differ_from_run_to_run() {
    let run = r#"t=$(mktemp XXXXXX) && echo new >$t && { sync $t || :; } && mv $t f && echo saved"#;
    assert_finds(OLD, run, OLD_OR_NEW, &["fsync EIO"]);
}
