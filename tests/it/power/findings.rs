//! Tears, syncs, mappings and models, and what crashtest tells of a failure.

use serde_json::{Value, json};

use super::verdicts::OLD_OR_NEW;
use super::{assert_says, crashtest};
use crate::support::{OrdinaryUser, Run, Scratch, require_root};

#[track_caller]
pub fn report([setup, run, check]: [&str; 3], flags: &[&str], code: i32) -> Value {
    let output = crashtest(&Scratch::new(), setup, run, check).arg("--json").args(flags).run().exits(code);
    serde_json::from_str(&output).unwrap()
}

#[test]
fn the_middle_of_a_write_can_stay_old_unless_the_unit_covers_it() {
    let test = [
        r"head -c 12288 /dev/zero | tr '\0' A >f",
        r"head -c 12288 /dev/zero | tr '\0' B | dd of=f bs=12288 iflag=fullblock conv=notrunc,fsync",
        r#"[ "$(head -c1 f)" != "$(tail -c1 f)" ] || [ -z "$(tr -d "$(head -c1 f)" <f)" ]"#,
    ];
    assert_eq!(report(test, &["--max-states", "24"], 1)["findings"][0]["steps"][0]["fate"], "torn");
    assert_eq!(report(test, &["--atomic-bytes", "8192"], 0)["coverage"]["states"], 4);
}

#[test]
fn each_cause_is_reported_once_and_says_whether_ext4_shows_it() {
    let test = ["echo old >f", "echo new >t; mv t f; echo saved", OLD_OR_NEW];
    let found = report(test, &["--steps"], 1);
    let findings = found["findings"].as_array().unwrap().iter();
    let causes = Vec::from_iter(findings.map(|finding| json!([finding["fsync"][0], finding["ext4"]])));
    assert!(
        causes.contains(&json!(["t", false])) && causes.contains(&json!(["the directory .", true])),
        "{found:#}"
    );
    assert_eq!(found["steps"][2]["process"], "mv");
    report([test[0], test[1], "grep -qx -e old -e new f"], &["--model", "ext4"], 0);
    report(test, &["--model", "ext4"], 1);
}

#[test]
fn an_fsync_is_advised_only_where_it_would_help() {
    let advice = |test| report(test, &[], 1)["findings"][0]["advice"].to_string();
    assert_says(
        &advice(["echo old >f", "echo new >t; mv t f", "grep -qx -e old -e new f"]),
        &["Add that fsync right after step 2"],
    );
    let append = ["", "echo record >>log; sync log .; echo saved", "test ! -s log || grep -q record log"];
    let advice = advice(append);
    assert!(advice.contains("would not prevent this") && !advice.contains("Add"), "{advice}");
}

#[test]
fn temporary_names_do_not_split_a_cause() {
    let run = "for t in f.abcdef f.GHIJKL f.m1n2o3 $(mktemp -u f.XXXXXX); do echo new >$t; mv $t f; done";
    let found = report(["echo old >f", run, "grep -qx -e old -e new f"], &["--max-states=60"], 1);
    assert_eq!(found["findings"].as_array().unwrap().len(), 1, "{found:#}");
}

#[test]
fn jobs_see_the_usual_path_and_checks_that_collide_are_run_alone() {
    let same_path = report(
        ["pwd >here", ": >a; : >b; : >c", r#"sleep 0.03; [ "$(cat here)" = "$(pwd -P)" ]"#],
        &["--jobs", "3"],
        0,
    );
    assert_eq!(same_path["notes"], json!([]));
    let check = r#"mkdir "$OLDPWD/lock" && sleep 0.2 && rmdir "$OLDPWD/lock""#;
    let collided = report(["", ": >a; : >b; : >c", check], &["--jobs", "3"], 0);
    assert_says(collided["notes"][0].as_str().unwrap(), &["failed beside others and passed alone"]);
}

#[test]
fn root_can_run_the_commands_as_another_user_as_root() {
    require_root();
    let is_nobody = r#"[ "$(id -un)" = nobody ] && touch mine >/dev/stdout"#;
    let check = format!(r#"{is_nobody} && cat "$PLATTERFS_OUTPUT""#);
    let scratch = Scratch::new();
    scratch.sh("chmod 700 .").succeeds();
    let refusal = crashtest(&scratch, "", ": >f", "true").args(["--user", "nobody", "--json"]).run().exits(2);
    assert_says(&refusal, &["nobody cannot reach", "set TMPDIR"]);
    scratch.sh("chmod 711 .").succeeds();
    crashtest(&scratch, is_nobody, &format!("{is_nobody} && : >f"), &check)
        .args(["--user", "nobody"])
        .succeeds();
}

#[test]
fn jobs_need_no_root() {
    let script = r#"platterfs crashtest --jobs 3 --setup 'pwd >here' --run ': >a; : >b; : >c' --check "$0""#;
    for (check, code) in [
        (r#"sleep 0.03; [ "$(cat here)" = "$(pwd -P)" ] && touch mine"#, 0),
        ("sleep 0.03; [ -e a ] || [ ! -e b ]", 1),
    ] {
        OrdinaryUser::new().sh(script).arg(check).run().exits(code);
    }
}

#[test]
fn a_sample_finds_a_loss_that_a_later_step_hides() {
    let run = "touch $(seq 12); echo new >t; : >ok; rm ok t";
    let found = report(["", run, "[ ! -e ok ] || [ ! -e t ] || [ -s t ]"], &["--max-states", "100"], 1);
    let kinds = found["coverage"]["covered"].as_array().unwrap().iter();
    assert!(
        kinds.into_iter().any(|it| it["kind"] == "losses and tears at other moments" && it["checked"] != 0)
    );
}

/// `noise` leaves return addresses where `publish` then has its uninitialised array.
#[test]
fn a_stack_has_the_live_frames_and_no_others() {
    let scratch = Scratch::new();
    let source = r#"#include <stdio.h>
        __attribute__((noinline)) void noise(void) { fprintf(stderr, "%f", 1.5); }
        __attribute__((noinline)) int publish(int n) { volatile char a[4000]; a[n] = 0; return rename("t", "f") + a[n]; }
        int main(int n, char **words) { int (*volatile call)(int) = publish; noise(); call(n); puts("saved"); }"#;
    std::fs::write(scratch.join("save.c"), source).unwrap();
    for flags in ["-O0", "-O2", "-O2 -fno-omit-frame-pointer"] {
        scratch.sh(&format!("cc -g {flags} -o save save.c")).succeeds();
        let mut command = crashtest(&scratch, "echo old >f; echo new >t", "$OLDPWD/save", OLD_OR_NEW);
        let output = command.arg("--stacks").run().exits(1);
        let frames = Vec::from_iter(output.lines().filter_map(|line| line.trim().strip_prefix("at ")));
        assert_says(&output, &["[save]"]);
        assert_eq!(frames[1..], ["publish (save.c:3)", "main (save.c:4)"], "{output}");
    }
}
