//! Tears, syncs, mappings and models, and what crashtest tells of a failure.

use serde_json::{Value, json};

use super::verdicts::OLD_OR_NEW;
use super::{assert_says, crashtest};
use crate::support::{OrdinaryUser, Run, Scratch, is_root_or_skip};

#[track_caller]
fn report([setup, run, check]: [&str; 3], flags: &[&str], code: i32) -> Value {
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
fn jobs_see_the_usual_path_and_checks_that_collide_are_run_alone() {
    let same_path =
        report(["pwd >here", ": >a; : >b; : >c", r#"[ "$(cat here)" = "$(pwd -P)" ]"#], &["--jobs", "3"], 0);
    assert_eq!(same_path["notes"], json!([]));
    report(
        ["", ": >a; : >b", r#"mkdir "$OLDPWD/lock" && sleep 0.2 && rmdir "$OLDPWD/lock""#],
        &["--jobs", "3"],
        0,
    );
}

#[test]
fn root_can_run_the_commands_as_another_user() {
    if is_root_or_skip() {
        let is_nobody = r#"[ "$(id -un)" = nobody ] && touch mine >/dev/stdout"#;
        let check = format!(r#"{is_nobody} && cat "$PLATTERFS_OUTPUT""#);
        let scratch = Scratch::new();
        scratch.sh("chmod 711 .").succeeds();
        crashtest(&scratch, is_nobody, &format!("{is_nobody} && : >f"), &check)
            .args(["--user", "nobody"])
            .succeeds();
    }
}

#[test]
fn a_stack_names_the_function_that_made_the_call() {
    let scratch = Scratch::new();
    let source = "#include <stdio.h>\nvoid publish(void) { rename(\"t\", \"f\"); }\nint main() { publish(); puts(\"saved\"); }";
    std::fs::write(scratch.join("save.c"), source).unwrap();
    scratch.sh("cc -g -o save save.c").succeeds();
    let output = crashtest(&scratch, "echo old >f; echo new >t", "$OLDPWD/save", OLD_OR_NEW)
        .arg("--stacks")
        .run()
        .exits(1);
    assert_says(&output, &["[save]", "at publish (save.c:2)", "at main (save.c:3)"]);
}
