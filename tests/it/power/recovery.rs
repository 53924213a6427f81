//! `--recover`: a second cut, while the program recovers from the first.

use super::assert_says;
use super::findings::report;

const SETUP: &str = "echo 1 | tee a >b";
const RUN: &str =
    "echo 2 >t; sync t; mv t journal; sync .; cp_in() { dd if=journal of=$1 conv=notrunc,fsync; }
    cp_in a; cp_in b; rm journal; sync .";
const REPLAY: &str = "for f in a b; do echo $value | dd of=$f conv=notrunc; done";

fn recovering(steps: &str, code: i32) -> serde_json::Value {
    let recover =
        format!("test -e journal || exit 0; value=$(cat journal); {}", steps.replace("REPLAY", REPLAY));
    report([SETUP, RUN, "cmp a b"], &["--recover", &recover], code)
}

#[test]
fn a_recovery_that_is_not_safe_from_a_cut_is_found_with_both_cuts() {
    let found = recovering("REPLAY; rm journal; sync .", 1);
    let finding = &found["findings"][0];
    assert_says(finding["cause"].as_str().unwrap(), &["in a second cut", "dd's \"write 2 bytes to"]);
    assert_eq!(finding["steps"][3]["action"], "rename t to journal", "{found:#}");
    assert_says(&finding["recovery_steps"].to_string(), &["lost", "remove journal"]);
    assert_says(&finding["advice"].to_string(), &["overtook it"]);
}

#[test]
fn a_recovery_that_can_be_cut_anywhere_passes() {
    let found = recovering("REPLAY; sync a b; rm journal; sync .", 0);
    assert_eq!(found["coverage"]["exhaustive"], true);
    let cuts = &found["coverage"]["covered"][0];
    assert!(cuts["kind"] == "cuts during recovery" && cuts["checked"].as_u64() > Some(10), "{found:#}");
}

#[test]
fn a_recovery_that_fails_is_a_finding_and_one_that_does_nothing_is_noted() {
    assert_eq!(recovering("exit 4", 1)["findings"][0]["check"]["phase"], "recovery");
    let idle = report(["", ": >f", "true"], &["--recover", "true"], 0);
    assert_says(&idle["notes"].to_string(), &["The recovery changed no file"]);
}

#[test]
fn the_start_of_a_server_is_cut_with_the_recovery() {
    let server = r#"if [ -e dirty ]; then rm dirty; echo new >f; fi; echo $$ >"$OLDPWD/up"; exec sleep 600"#;
    let flags = ["--server", server, "--ready", r#"kill -0 "$(cat "$OLDPWD/up")""#, "--recover", "true"];
    let test = ["echo old >f", ": >dirty", "test -s f"];
    assert_says(
        &report(test, &flags[..4], 0)["coverage"]["not_covered"].to_string(),
        &["while the server starts again"],
    );
    report(test, &flags, 1);
}

#[test]
fn the_first_write_of_a_recovery_is_torn_too() {
    let [old, new] = ["printf %01024d 0", "printf %01024d 0 | tr 0 1"];
    let recover =
        format!("{old} | cmp -s f || exit 0; {new} | dd of=f bs=1024 iflag=fullblock conv=notrunc,fsync");
    let check = format!("{new} | cmp f");
    let found = report([&format!("{old} >f"), ": >g", &check], &["--recover", &recover], 1);
    assert_says(
        found["findings"][0]["cause"].as_str().unwrap(),
        &["in a second cut", "write 1024 bytes to f"],
    );
}

#[test]
fn a_server_that_is_not_waited_for_is_said_not_to_be_cut() {
    let found = report(["", ": >f", "true"], &["--server", "sleep 600", "--recover", "true"], 0);
    assert_says(&found["coverage"]["not_covered"].to_string(), &["server starts again (see --ready)"]);
}
