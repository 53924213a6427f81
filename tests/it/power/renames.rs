//! Renames between directories: whose fsync saves them, and what the other's leaves.

use super::states::states;
use super::verdicts::OLD_OR_NEW;
use super::{assert_says, crashtest};
use crate::support::{Run, Scratch};

const SETUP: &str = "mkdir tmp data; echo old >data/f";
const EXCHANGE: u32 = 2;
const WHITEOUT: u32 = 4;

/// renameat2 of `tmp/t` and `data/f`.
fn rename_with(flag: u32) -> String {
    format!(
        r#"python3 -c 'import ctypes; exit(ctypes.CDLL(None).renameat2(-100, b"tmp/t", -100, b"data/f", {flag}))'"#
    )
}

#[track_caller]
fn replace(steps: &str, code: i32) -> String {
    let run = format!("echo new >tmp/t && sync tmp/t && {steps} && echo saved");
    crashtest(&Scratch::new(), SETUP, &run, &format!("cd data && {{ {OLD_OR_NEW}; }}")).run().exits(code)
}

#[test]
fn only_the_destination_saves_a_rename() {
    replace("mv tmp/t data/f && sync data", 0);
    replace("mv tmp/t data/f && sync tmp data", 0);
    for ending in ["sync tmp", ": >tmp/t && sync tmp", "rmdir tmp && sync ."] {
        let output = replace(&format!("mv tmp/t data/f && {ending}"), 1);
        assert_says(&output, &["TORN  rename tmp/t to data/f", "No fsync of the directory data had"]);
    }
}

#[test]
fn an_fsync_of_the_source_saves_the_departure_alone() {
    let look = r#"cat "$PLATTERFS_OUTPUT"; find a b -mindepth 1 | sort"#;
    let after = |make, synced| {
        states(&format!("mkdir a b; {make} a/x"), &format!("mv a/x b; sync {synced}; echo 1"), look)
    };
    for make in ["touch", "mkdir"] {
        assert_eq!(after(make, "a"), ["", "1", "1 b/x", "a/x", "b/x"]);
        assert_eq!(after(make, "b a"), ["1 b/x", "a/x", "b/x"]);
    }
}

#[test]
fn a_rename_within_a_directory_is_never_split() {
    let run = "mv a/x a/y; : >a/x; mv a/x b; sync b";
    assert_eq!(states("mkdir a b; echo 1 >a/x", run, "grep -r 1 a"), ["a/x:1", "a/y:1", "a/y:1", "a/y:1"]);
}

#[test]
fn an_exchange_needs_both_directories() {
    let exchange = rename_with(EXCHANGE);
    replace(&format!("{exchange} && sync tmp data"), 0);
    for (ending, unsynced) in [("sync tmp", "data"), ("rm tmp/t && sync tmp", "data"), ("sync data", "tmp")] {
        let output = replace(&format!("{exchange} && {ending}"), 1);
        assert_says(
            &output,
            &["LOST  exchange tmp/t and data/f", &format!("No fsync of the directory {unsynced} had")],
        );
    }
}

#[test]
fn a_whiteout_is_left_with_its_rename() {
    let (setup, look) = (format!("{SETUP}; echo new >tmp/t"), "stat -c %F tmp/t; cat data/f");
    assert_eq!(
        states(&setup, &rename_with(WHITEOUT), look),
        ["character special file new", "regular file old"]
    );
}
