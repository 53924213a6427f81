//! mkfs, mount and unmount, the daemon's control socket, and installing.

mod everyday;
mod daemon;
mod bad_input;
mod concurrency;
mod kernel;
mod control;
mod idle;
mod install;

use crate::support::{Mount, Run, eventually};

/// Runs `platterfs fault DIR` with these words, and returns its output.
#[track_caller]
fn fault(mount: &Mount, words: &str) -> String {
    mount.command("fault").args(words.split(' ')).succeeds()
}

/// Waits until a request has run into the one fault that is armed.
#[track_caller]
fn await_fault(mount: &Mount) {
    eventually("the fault to fire", || !fault(mount, "list").contains("fired 0 times"));
}
