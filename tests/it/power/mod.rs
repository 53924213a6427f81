//! Power cuts: `crashtest`, `powercut`, and the page that walks through them.

mod verdicts;
mod findings;
mod syncs;
mod states;
mod renames;
mod attributes;
mod threads;
mod servers;
mod recovery;
mod real;
mod model;
mod passes;
mod commands;
mod ci;
mod powercut;
mod walk_through;

use std::process::Command;

use crate::support::{Scratch, platterfs};

/// `platterfs crashtest`, which starts in `scratch` and keeps its files there.
fn crashtest(scratch: &Scratch, setup: &str, run: &str, check: &str) -> Command {
    let mut command = platterfs();
    command.args(["crashtest", "--setup", setup, "--run", run, "--check", check]);
    command.current_dir(scratch.path()).env("TMPDIR", scratch.path());
    command
}

#[track_caller]
fn assert_says(output: &str, words: &[&str]) {
    for words in words {
        assert!(output.contains(words), "wanted {words:?} in:\n{output}");
    }
}
