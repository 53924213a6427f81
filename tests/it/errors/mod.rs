//! Calls that fail: `faulttest`, and faults on a pattern of names.

mod verdicts;
mod calls;
mod disks;
mod damage;
mod commands;
mod patterns;

use std::process::Command;

use serde_json::Value;

use crate::support::{Run, Scratch, platterfs};

const OLD: &str = "echo old >f";
/// The new contents, or the old ones if the run has not claimed to have saved.
const OLD_OR_NEW: &str = r#"grep -qx new f || { grep -qx old f && ! grep -q saved "$PLATTERFS_OUTPUT"; }"#;
const IGNORES_ERRORS: &str = "echo new >t; sync t; mv t f; sync .; echo saved";
const STOPS_AT_AN_ERROR: &str = "echo new >t && sync t && mv t f && sync . && echo saved";
const RETRIES_FSYNC: &str = "echo new >t && { sync t || sync t; } && mv t f && sync . && echo saved";

/// `platterfs faulttest`, which starts in `scratch` and keeps its files there.
fn faulttest(scratch: &Scratch, setup: &str, run: &str, check: &str) -> Command {
    let mut command = platterfs();
    command.args(["faulttest", "--setup", setup, "--run", run, "--check", check]);
    command.current_dir(scratch.path()).env("TMPDIR", scratch.path());
    command
}

#[track_caller]
fn report(command: &mut Command, code: i32) -> Value {
    serde_json::from_str(&command.arg("--json").run().exits(code)).unwrap()
}

/// Asserts which faults make the check fail, each as its call and its error.
#[track_caller]
fn assert_finds(setup: &str, run: &str, check: &str, expected: &[&str]) {
    let report = report(&mut faulttest(&Scratch::new(), setup, run, check), i32::from(!expected.is_empty()));
    let name =
        |it: &Value| ["call", "error"].map(|key| it["fault"][key].as_str().unwrap_or("none")).join(" ");
    let found: Vec<_> = report["findings"].as_array().unwrap().iter().map(name).collect();
    assert_eq!(found, expected, "{report:#}");
    assert!(expected != [""; 0] || report["coverage"]["exhaustive"] == true, "{report:#}");
}
