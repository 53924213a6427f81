//! mkfs, mount and unmount, the daemon's control socket, and installing.

mod everyday;
mod daemon;
mod bad_input;
mod concurrency;
mod kernel;
mod listings;
mod mappings;
mod writeback;
mod bad_inodes;
mod control;
mod cache;
mod idle;
mod install;
mod system_tools;
mod owners;
mod flags;
mod syncs;
mod survival;
mod habits;
mod refusals;
mod synchronous;

use crate::support::{Mount, Run, eventually};

/// Runs `platterfs fault DIR` with these words, and returns its output.
#[track_caller]
fn fault(mount: &Mount, words: &str) -> String {
    mount.command("fault").args(words.split(' ')).succeeds()
}

/// For each of the daemon's threads, the lines of a file in procfs that contain `field`.
fn of_each_thread(mount: &Mount, file: &str, field: &str) -> Vec<String> {
    let tasks = std::fs::read_dir(format!("/proc/{}/task", mount.daemon().pid())).unwrap();
    let texts = tasks.flat_map(|task| std::fs::read_to_string(task?.path().join(file)));
    texts.map(|text| text.lines().filter(|line| line.contains(field)).collect()).collect()
}

/// Waits until a request has run into the one fault that is armed.
#[track_caller]
fn await_fault(mount: &Mount) {
    eventually("the fault to fire", || !fault(mount, "list").contains("fired 0 times"));
}
