//! crashtest with commands that fail, hang, flood or leave things behind.

use nix::sys::signal::Signal;

use super::{assert_says, crashtest};
use crate::support::{Run, Scratch, eventually};

/// Nothing is mounted in `scratch` or left there but `kept`, and the processes listed in `pids` are gone.
#[track_caller]
fn assert_tidy(scratch: &Scratch, kept: &str) {
    assert_eq!(scratch.sh("ls").succeeds(), kept);
    scratch.sh(r#"if grep -F "$PWD" /proc/mounts; then false; fi"#).succeeds();
    scratch.sh("for pid in $(cat pids || true); do test ! -e /proc/$pid; done").succeeds();
}

#[test]
fn what_cannot_be_tested_exits_with_two_and_one_line() {
    let scratch = Scratch::new();
    for (setup, run, check, words) in [
        ("echo no luck >&2; exit 3", ": >f", "true", "the setup exited with status 3: no luck"),
        ("", "no-such-program", "true", "the run exited with status 127"),
        ("", "kill -9 $$", "true", "the run was ended by signal: 9"),
        ("", "yes", "true", "the run printed more than the limit of 16 MiB"),
        ("", "dd if=/dev/zero of=f bs=1M count=257", "true", "more than 256 MiB"),
        ("", ": >f", "no-such-program", "the check exited with status 127"),
        ("", ": >f", " ", "--check is empty"),
    ] {
        crashtest(&scratch, setup, run, check).run().refuses(2, words);
    }
    crashtest(&scratch, "", ": >f", "true").env("TMPDIR", "/nonexistent").run().refuses(2, "set TMPDIR");
    assert_tidy(&scratch, "");
}

#[test]
fn a_check_that_never_passes_and_a_run_that_does_nothing_are_pointed_out() {
    let scratch = Scratch::new();
    assert_says(
        &crashtest(&scratch, "", ": >f", "echo why; false").run().exits(1),
        &["nothing is lost", "| why"],
    );
    assert_says(&crashtest(&scratch, "", "true", "true").succeeds(), &["The run changed nothing"]);
}

#[test]
fn a_run_that_hangs_is_stopped() {
    let scratch = Scratch::new();
    let mut command = crashtest(&scratch, "", r#"echo $$ >"$OLDPWD/pids"; exec sleep 600"#, "true");
    command.args(["--timeout", "2s"]).run().refuses(2, "the run was still running after 2s");
    assert_tidy(&scratch, "pids\n");
}

#[test]
fn a_check_that_hangs_after_a_cut_is_a_finding() {
    let scratch = Scratch::new();
    let output =
        crashtest(&scratch, "", ": >f", "test -e f || sleep 600").args(["--timeout", "5s"]).run().exits(1);
    assert_says(&output, &["The check was still running after 5s"]);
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
    let waits = r#"echo $$ >"$OLDPWD/pids"; exec sleep 600"#;
    for (run, check, signal) in [(waits, "true", Signal::SIGINT), (": >f", waits, Signal::SIGTERM)] {
        let scratch = Scratch::new();
        let running = crashtest(&scratch, "", run, check).start();
        eventually("the command", || scratch.join("pids").exists());
        running.signal(signal);
        running.wait().refuses(2, "interrupted");
        assert_tidy(&scratch, "pids\n");
    }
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
