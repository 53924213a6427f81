//! `--server` and `--ready`.

use std::process::Command;

use super::{assert_says, crashtest};
use crate::support::{Run, Scratch};

const HAS_RECORD: &str = r#"[ "$(cat "$OLDPWD/served")" = "$(cat log)" ] && { grep -q x log || ! grep -q saved "$PLATTERFS_OUTPUT"; }"#;

/// The server says what its log holds, and then serves one request.
fn with_server(scratch: &Scratch, serve: &str) -> Command {
    scratch.sh("mkfifo asks answers").succeeds();
    let server = format!(
        r#"echo $$ >>"$OLDPWD/pids"; cat log >"$OLDPWD/served"; sleep 0.02; echo $$ >"$OLDPWD/up"
        read -r record <"$OLDPWD/asks"; {serve}; exec sleep 600"#
    );
    let client = r#"echo x >"$OLDPWD/asks"; cat "$OLDPWD/answers""#;
    let mut command = crashtest(scratch, ": >log", client, HAS_RECORD);
    command.args(["--server", &server, "--ready", r#"kill -0 "$(cat "$OLDPWD/up")""#]);
    command
}

#[test]
fn a_server_runs_beside_the_run_and_each_check_and_no_longer() {
    let (append, answer) = ("echo $record >>log", r#"echo saved >"$OLDPWD/answers""#);
    let scratch = Scratch::new();
    let output = with_server(&scratch, &format!("{append}; sync log; {answer}")).arg("--jobs=2").succeeds();
    assert_says(&output, &["holds in 4 states", "could reach the server of another"]);
    scratch.sh("test $(wc -l <pids) = 5; for pid in $(cat pids); do test ! -e /proc/$pid; done").succeeds();
    let output = with_server(&Scratch::new(), &format!("{append}; {answer}; sync log")).run().exits(1);
    assert_says(&output, &["LOST  write 2 bytes to log", "| saved"]);
}

#[test]
fn a_server_that_cannot_start_after_a_cut_is_a_finding() {
    let server = "grep -q . f || { echo bad file; exit 3; }; : >up; exec sleep 600";
    let scratch = Scratch::new();
    let mut command = crashtest(&scratch, "echo old >f", "rm up; sync .; echo new >f", "true");
    let ready = r#"grep -q . f && test -e up"#;
    let output = command.args(["--server", server, "--ready", ready]).run().exits(1);
    assert_says(&output, &["The server exited with status 3 and printed:\n  | bad file"]);
}

#[test]
fn a_server_that_does_not_serve_the_run_is_no_verdict() {
    let scratch = Scratch::new();
    let test = |flags: &[&str]| crashtest(&scratch, "", ": >f", "true").args(flags).run();
    test(&["--server", "echo taken; exit 1", "--ready", "false"])
        .refuses(2, "the server exited with status 1 (taken)");
    test(&["--server", "sleep 600", "--ready", "false", "--timeout", "1s"])
        .refuses(2, "the server was not ready after 1s");
    assert_says(
        &test(&["--server", "sleep 600", "--ready", "true"]).exits(0),
        &["--ready succeeds before the server"],
    );
}

#[test]
fn a_test_of_readiness_may_itself_wait_for_the_server() {
    let scratch = Scratch::new();
    let server = r#"sleep 0.7; : >"$OLDPWD/up"; exec sleep 600"#;
    let ready = r#"until rm "$OLDPWD/up"; do sleep 0.05; done"#;
    crashtest(&scratch, "", ": >f", "true").args(["--server", server, "--ready", ready]).succeeds();
}
