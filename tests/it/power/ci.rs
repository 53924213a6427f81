//! What a test in CI needs: a limit on its time, a report however it ends, and small files to keep.

use nix::sys::signal::Signal;

use super::commands::{WAITS, has_pids};
use super::{assert_says, crashtest};
use crate::support::{Run, Scratch, eventually};

/// Lets the first three checks through to `verdict`, and waits in the fourth.
fn stalling(verdict: &str) -> String {
    format!(r#"echo >>"$OLDPWD/count"; [ $(wc -l <"$OLDPWD/count") != 4 ] || {{ {WAITS}; }}; {verdict}"#)
}

#[test]
fn a_signal_ends_the_search_with_a_report_and_is_never_a_pass() {
    let cases = [
        ("true", 2, "INTERRUPTED: the check holds in 3 "),
        ("test $(ls | wc -l) = 5", 1, "fails in 2 of 3 states"),
    ];
    for (verdict, code, words) in cases {
        let scratch = Scratch::new();
        let running = crashtest(&scratch, "", "mkdir 1 2 3 4 5", &stalling(verdict)).start();
        eventually("the fourth check", || has_pids(&scratch));
        running.signal(Signal::SIGTERM);
        assert_says(&running.wait().exits(code), &[words]);
    }
}

#[test]
fn the_time_ends_the_search_with_what_it_has() {
    let output = crashtest(&Scratch::new(), "", "mkdir 1 2 3 4 5", "sleep 1").arg("--time=6s").succeeds();
    assert_says(&output, &[" of 32 chosen states", " states, for lack of time", "PASSED"]);
}

#[test]
fn a_check_that_hangs_until_the_time_ends_is_a_finding() {
    let outcome =
        crashtest(&Scratch::new(), "", "mkdir 1 2 3 4 5", &stalling("true")).arg("--time=10s").run();
    assert_says(&outcome.exits(1), &["fails in 1 of 4 states", "the check was still running"]);
}

#[test]
fn a_log_gets_a_line_of_progress() {
    let check = "test -e a || test -e b || sleep 10";
    let outcome = crashtest(&Scratch::new(), "", "mkdir a b", check).run();
    assert!(outcome.stderr.starts_with("checked ") && outcome.stderr.lines().count() == 1, "{outcome:#?}");
}

#[test]
fn each_verdict_is_written_as_junit() {
    let scratch = Scratch::new();
    let read = r#"python3 -c 'import xml.etree.ElementTree as t
for case in t.parse("j.xml").iter("testcase"): print(case[0].tag, case[0].get("message"))'"#;
    for (run, check, code, expected) in [
        (": >f", "true", 0, "system-out None\n"),
        (
            ": >'<&\"'",
            r#"printf '\0\033]]>'; test -e \<*"#,
            1,
            "failure the files are wrong although no step is lost.\n",
        ),
        ("exit 3", "true", 2, "error the run exited with status 3, so there is nothing to test\n"),
    ] {
        crashtest(&scratch, "", run, check).arg("--junit=j.xml").run().exits(code);
        assert_eq!(scratch.sh(read).succeeds(), expected);
    }
    crashtest(&scratch, "", ": >f", "true").arg("--junit=none/j.xml").run().refuses(2, "--junit: none/j.xml");
}

#[test]
fn the_folder_for_findings_has_the_report_and_small_images() {
    let scratch = Scratch::new();
    let setup =
        "mkdir d; echo old >f; ln f d/same; ln -s f link; truncate -s 2G hole; setfattr -n user.a -v 1 f";
    crashtest(&scratch, setup, ": >g", "test -e g").arg("--findings=out/new").run().exits(1);
    let script = r#"cd out/new; grep -c FAILED report.txt; find . -type f -size +1024k
        sh -c "$(python3 -c 'import json; print(json.load(open("report.json"))["findings"][0]["command"])')"
        cd */mnt; trap 'cd ..; platterfs unmount mnt' EXIT
        cat link; stat -c '%h %s' d/same hole; getfattr --only-values -n user.a f"#;
    assert_eq!(scratch.sh(script).succeeds(), "1\nold\n2 4\n1 2147483648\n1");
}
