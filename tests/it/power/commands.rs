//! crashtest with commands that fail, hang, flood or leave things behind.

use nix::sys::signal::Signal;

use super::{assert_says, crashtest};
use crate::support::{Outcome, Run, Scratch, eventually};

/// Nothing is left in `scratch` but `kept`. The processes listed in `pids` are gone, and so are the mounts that they had.
#[track_caller]
pub fn assert_tidy(scratch: &Scratch, kept: &str) {
    assert_eq!(scratch.sh("ls").succeeds(), kept);
    scratch.sh(r#"test ! -e .mount || test ! -e "$(dirname "$(dirname "$(cat .mount)")")""#).succeeds();
    scratch.sh("for pid in $(cat pids || true); do test ! -e /proc/$pid; done").succeeds();
}

pub const WAITS: &str = r#"pwd >"$OLDPWD/.mount"; echo $$ >"$OLDPWD/pids"; exec sleep 600"#;

pub fn has_pids(scratch: &Scratch) -> bool {
    scratch.join("pids").metadata().is_ok_and(|pids| pids.len() > 0)
}

/// Runs crashtest with a short `--timeout`. On a loaded machine that can end a command before it gets to [`WAITS`], or
/// one that was not meant to hang, so the timeout grows until the outcome `is_meant`.
fn with_timeout(run: &str, check: &str, is_meant: impl Fn(&Outcome) -> bool) -> (Scratch, Outcome) {
    let mut attempts = ["1s", "4s", "16s", "64s"].into_iter().map(|timeout| {
        let scratch = Scratch::new();
        let outcome = crashtest(&scratch, "", run, check).args(["--timeout", timeout]).run();
        println!("with {timeout}: {outcome:#?}");
        (scratch, outcome)
    });
    attempts.find(|(scratch, outcome)| has_pids(scratch) && is_meant(outcome)).expect("no timeout would do")
}

#[test]
fn what_cannot_be_tested_exits_with_two_and_one_line() {
    let scratch = Scratch::new();
    for (setup, run, check, words) in [
        ("echo no luck >&2; exit 3", ": >f", "true", "the setup exited with status 3 (no luck)"),
        ("", "no-such-program", "true", "the run exited with status 127"),
        ("", "kill -9 $$", "true", "the run was ended by signal: 9"),
        ("", "yes", "true", "the run printed more than the limit of 16 MiB"),
        ("", ": >f", "no-such-program", "the check exited with status 127"),
        ("", ": >f", " ", "--check is empty"),
    ] {
        crashtest(&scratch, setup, run, check).run().refuses(2, words);
    }
    crashtest(&scratch, "", ": >f", "true").env("TMPDIR", "/nonexistent").run().refuses(2, "set TMPDIR");
    assert_tidy(&scratch, "");
}

#[test]
fn a_check_that_can_judge_nothing_is_no_verdict() {
    let scratch = Scratch::new();
    scratch.sh("echo true >check.sh").succeeds();
    let hint = r#"name your own files as "$OLDPWD/FILE""#;
    let guarded = r#"! grep -q saved "$PLATTERFS_OUTPUT" || ./check.sh"#;
    for check in ["sh check.sh", "./check.sh", "false", guarded] {
        crashtest(&scratch, "", ": >f; echo saved", check).run().refuses(2, hint);
    }
    crashtest(&scratch, "", ": >f", "echo why; false").run().refuses(2, "status 1 (why) with no cut at all");
    crashtest(&scratch, "", "sh check.sh", "true").run().refuses(2, hint);
    assert_tidy(&scratch, "check.sh\n");
}

#[test]
fn a_run_that_is_wrong_without_any_cut_fails() {
    let setup = "echo true >f; chmod +x f";
    for (run, check) in [("echo false >f", "./f"), ("chmod -x f", "./f"), ("rm f", "sh f")] {
        let output = crashtest(&Scratch::new(), setup, run, check).run().exits(1);
        assert_says(&output, &["FAILED: the check fails even when the run ends and nothing is lost"]);
    }
}

#[test]
fn a_run_that_changes_nothing_is_no_verdict() {
    let scratch = Scratch::new();
    for run in ["true", r#"echo 1 >"$OLDPWD/f"; sync ."#, "{ sleep 600; : >f; } &"] {
        let outcome = crashtest(&scratch, "", run, "true").run();
        assert_eq!(outcome.stdout, "");
        outcome.refuses(2, "the run changed nothing");
    }
    assert_tidy(&scratch, "f\n");
}

#[test]
fn a_run_that_hangs_is_stopped() {
    let (scratch, outcome) = with_timeout(WAITS, "true", |_| true);
    outcome.refuses(2, "the run was still running after");
    assert_tidy(&scratch, "pids\n");
}

#[test]
fn checks_that_hang_are_one_finding_and_the_search_goes_on() {
    let check = format!("test -e f || {{ {WAITS}; }}; test -e g");
    let (_, outcome) =
        with_timeout(": >f; : >g", &check, |outcome| !outcome.stderr.contains("no cut at all"));
    let words = ["fails in 3 of 4 states", "of 2, in 2 states: the check was still running after"];
    assert_says(&outcome.exits(1), &words);
}

#[test]
fn daemons_end_with_the_command_that_started_them() {
    let scratch = Scratch::new();
    let daemon = r#"setsid sh -c 'sleep 600 & wait' >held & echo $! >>"$OLDPWD/pids"; sleep 600 & echo $! >>"$OLDPWD/pids""#;
    crashtest(&scratch, daemon, &format!(": >f; {daemon}"), daemon).succeeds();
    assert_tidy(&scratch, "pids\n");
}

#[test]
fn an_interrupt_leaves_nothing_behind() {
    for (run, check, signal) in [(WAITS, "true", Signal::SIGINT), (": >f", WAITS, Signal::SIGTERM)] {
        let scratch = Scratch::new();
        let running = crashtest(&scratch, "", run, check).start();
        eventually("the command", || has_pids(&scratch));
        running.signal(signal);
        running.wait().refuses(2, "interrupted");
        assert_tidy(&scratch, "pids\n");
    }
}

#[test]
fn a_kill_leaves_nothing_behind() {
    let scratch = Scratch::new();
    let run =
        format!("setsid sh -c '{WAITS}' & wait").replace("$OLDPWD", &scratch.path().display().to_string());
    let running = crashtest(&scratch, "", &run, "true").start();
    eventually("the command", || has_pids(&scratch));
    running.signal(Signal::SIGKILL);
    eventually("the end", || scratch.sh("ls").succeeds() == "pids\n");
    eventually("the unmount", || {
        scratch.sh(r#"test -e "$(dirname "$(dirname "$(cat .mount)")")""#).run().code != 0
    });
    assert_tidy(&scratch, "pids\n");
}

#[test]
fn a_large_file_fits() {
    let check = r#"! grep -q saved "$PLATTERFS_OUTPUT" || [ "$(stat -c %s f)" = 3221225472 ]"#;
    crashtest(&Scratch::new(), "", "fallocate -l 3G f && sync f . && echo saved", check).succeeds();
}

#[test]
#[ignore = "it takes gigabytes of memory"]
fn soak_a_run_may_write_much_but_not_without_end() {
    let scratch = Scratch::new();
    let test = |run| crashtest(&scratch, "", run, "true").args(["--max-states=4", "--timeout=10m"]).run();
    test("dd if=/dev/zero of=f bs=1M count=300").exits(0);
    test("cat /dev/zero >f").refuses(2, "more than 2 GiB");
}

#[test]
fn scripts_saved_on_windows_work() {
    let (run, check) =
        ("\u{feff}: >f\r\n\r\nsync .\r\necho saved\r", "test -e f ||\r\n! grep saved $PLATTERFS_OUTPUT\r");
    assert_says(&crashtest(&Scratch::new(), "", run, check).succeeds(), &["holds in 3 states"]);
}

#[test]
fn names_and_output_stay_text_and_a_closed_pipe_changes_no_verdict() {
    let scratch = Scratch::new();
    let (run, check) =
        (r#"printf '\033[2J' | tee "$(printf 'a\033b')""#, "test -s a*b || ! test -s $PLATTERFS_OUTPUT");
    let output = crashtest(&scratch, "", run, check).run().exits(1);
    assert!(!output.contains('\x1b') && output.contains(r"a\x1bb"), "{output}");
    let script = "TMPDIR=$PWD platterfs crashtest --run ': >f' --check 'test -e f' | true";
    assert_eq!(scratch.sh(script).run().code, 1);
}
