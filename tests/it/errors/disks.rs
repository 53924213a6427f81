//! Faults as disks have them: in every kind of call, for good, and with a cut to follow.

use super::calls::outcomes;
use super::{OLD, OLD_OR_NEW, assert_finds, faulttest, report};
use crate::support::Scratch;

#[test]
fn names_sizes_and_closes_can_fail_and_then_change_nothing() {
    let run = r#"exec python3 -uSc 'import ctypes, errno, os
f = os.open("f", os.O_WRONLY)
for name, *arguments in [("link", "f", "g"), ("rename", "g", "h"), ("unlink", "f"), ("ftruncate", f, 1),
        ("posix_fallocate", f, 0, 2), ("pwrite", f, b"x", 0), ("close", f)]:
    if name != "close": ctypes.CDLL(None).syncfs(f)
    try: getattr(os, name)(*arguments)
    except OSError as error: print(name, errno.errorcode[error.errno]); os._exit(1)'"#;
    let seen = outcomes(OLD, run, r"ls; cat * | tr '\0' 0");
    let failures = Vec::from_iter(seen.iter().filter(|line| line.contains(" E")));
    let expected = [
        "close EIO h o0",
        "ftruncate EIO h old",
        "link EIO f old",
        "link ENOSPC f old",
        "posix_fallocate ENOSPC h o",
        "pwrite EIO h o0",
        "pwrite ENOSPC h o0",
        "rename EIO f g old old",
        "rename ENOSPC f g old old",
        "unlink EIO f h old old",
    ];
    assert_eq!(failures, expected);
}

#[test]
fn a_fallback_meets_a_disk_that_is_still_full() {
    let run = "if echo new >t; then sync t && mv t f && sync .; else rm -f t; echo new >f && sync f; fi";
    let report = report(&mut faulttest(&Scratch::new(), OLD, run, "grep -qx -e old -e new f"), 1);
    let findings = report["findings"].as_array().unwrap();
    assert!(
        findings.iter().all(|it| it["fault"]["lasts"] == true && it["fault"]["error"] == "ENOSPC"),
        "{report:#}"
    );
}

#[test]
fn what_only_an_error_path_leaves_unsynced_is_lost_to_a_cut() {
    let run = |again| {
        format!("set -e; echo new >t; sync t || {{ rm t; echo new >t; {again} }}; mv t f; sync .; echo saved")
    };
    assert_finds(OLD, &run("sync t;"), OLD_OR_NEW, &[]);
    let report = report(&mut faulttest(&Scratch::new(), OLD, &run(""), OLD_OR_NEW), 1);
    assert_eq!(report["findings"][0]["power_cut"], true, "{report:#}");
}

#[test]
fn a_cut_that_the_clean_run_would_not_survive_is_no_faults_doing() {
    let report =
        report(&mut faulttest(&Scratch::new(), OLD, "echo new >t && mv t f && echo saved", OLD_OR_NEW), 0);
    assert!(report["coverage"]["not_covered"].to_string().contains("even with no fault"), "{report:#}");
}

#[test]
fn an_ignored_close_is_harmless_only_before_an_fsync() {
    let run = |then| {
        format!(
            r#"python3 -Sc 'import ctypes, os
f = os.open("t", os.O_CREAT | os.O_WRONLY); assert os.write(f, b"new\n") == 4; ctypes.CDLL(None).close(f)' && {then} mv t f && echo saved"#
        )
    };
    assert_finds(OLD, &run(""), OLD_OR_NEW, &["close EIO"]);
    assert_finds(OLD, &run("sync t &&"), OLD_OR_NEW, &[]);
}

#[test]
fn giving_up_is_advised_only_where_it_would_help() {
    let advice = |run| {
        report(&mut faulttest(&Scratch::new(), OLD, run, OLD_OR_NEW), 1)["findings"][0]["advice"].to_string()
    };
    assert!(advice("echo new >t; sync t && mv t f; echo saved").contains("stops at that error"));
    assert!(!advice("rm f && echo new >f && echo saved").contains("stops at that error"));
}
