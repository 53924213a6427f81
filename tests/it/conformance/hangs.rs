//! `platterfs compare` ends although a script, or the file system under it, does not.

use std::fs;

use nix::sys::signal::Signal;

use crate::support::{Disk, Mount, Outcome, Run, Running, Scratch, eventually};

/// `--timeout` also applies to the reference, so on a loaded machine it is raised until the run gets as far as wanted.
fn with_growing_timeout(mut attempt: impl FnMut(u32) -> Option<Outcome>) -> Outcome {
    [2, 8, 32, 128].into_iter().find_map(&mut attempt).expect("no timeout was long enough")
}

fn is_reference_late(outcome: &Outcome) -> bool {
    outcome.stderr.contains("on the reference: still running")
}

#[test]
fn a_script_that_hangs_on_the_subject_is_a_difference() {
    let scratch = Scratch::new();
    scratch.sh("mkdir one two; echo 'case $PWD in */one/*) sleep 1000;; esac' >s").succeeds();
    let outcome = with_growing_timeout(|seconds| {
        let command = format!("platterfs compare --subject one --reference two s --timeout {seconds}s");
        Some(scratch.sh(&command).run()).filter(|outcome| !is_reference_late(outcome))
    });
    assert!(outcome.exits(1).contains("subject:   still running after"));
    assert_eq!(scratch.sh("find one two -mindepth 1").succeeds(), "");
}

/// A subject whose disk the script `s` stalls.
struct Stalling {
    mount: Mount,
    disk: Disk,
}

impl Stalling {
    /// `then` is what the script does once the disk has stalled.
    fn new(then: &str) -> Self {
        let disk = Disk::new("--size 32M");
        let mount = disk.mount("commit=600,cache=4M");
        let stall = format!("platterfs fault '{}' add stall", mount.path().display());
        // `large` is bigger than the cache, so reading it must reach the disk.
        let files =
            "dd if=/dev/urandom of=large bs=1M count=6 oflag=direct conv=fsync status=none; echo x >f";
        let script = format!("case $PWD in */mnt/*) {files}; {stall}; {then};; esac");
        fs::write(disk.scratch.join("s"), script).unwrap();
        fs::create_dir(disk.scratch.join("reference")).unwrap();
        Self { mount, disk }
    }

    fn start(&self, arguments: &str) -> Running {
        let command = format!("exec platterfs compare --subject mnt --reference reference {arguments}");
        self.disk.scratch.sh(&command).start()
    }

    /// Whether a request has met the stall.
    fn has_stalled(&self) -> bool {
        let faults = self.mount.command("fault").arg("list").succeeds();
        faults.contains("fired") && !faults.contains("fired 0")
    }

    /// Asserts that the one work directory that compare left is named, and that the subject is sound.
    #[track_caller]
    fn finish(self, outcome: &Outcome) {
        self.mount.command("fault").arg("clear").succeeds();
        let left = self.disk.scratch.sh("find mnt reference -name 'compare.*'").succeeds();
        assert!(outcome.stderr.contains(&format!("/{} is left behind", left.trim())), "{left}{outcome:#?}");
        eventually("what was killed ends", || self.mount.command("unmount").run().code == 0);
        self.disk.assert_clean();
    }
}

#[test]
fn a_script_that_cannot_be_killed_is_a_difference_and_what_is_left_is_named() {
    let outcome = with_growing_timeout(|seconds| {
        let subject = Stalling::new("sync f");
        let outcome = subject.start(&format!("s s --timeout {seconds}s")).wait();
        subject.has_stalled().then(|| subject.finish(&outcome)).map(|()| outcome)
    });
    assert!(outcome.stderr.contains(" (sync) is left behind"), "{outcome:#?}");
    let printed = outcome.exits(1);
    assert!(printed.contains("subject:   still running after"), "{printed}");
    assert!(printed.ends_with("0 same, 1 different, 1 not compared\n"), "{printed}");
}

#[test]
fn sigterm_ends_the_wait_for_a_script_or_for_its_tree() {
    // The second script ends, and it is reading its tree that stalls.
    for then in ["sync f", "true"] {
        let subject = Stalling::new(then);
        let compare = subject.start("s");
        eventually("the stall", || subject.has_stalled());
        compare.signal(Signal::SIGTERM);
        let outcome = compare.wait();
        subject.finish(&outcome);
        assert!(outcome.stderr.ends_with("platterfs: interrupted\n"), "{outcome:#?}");
        outcome.exits(2);
    }
}

#[test]
fn a_second_signal_exits_without_tidying_up() {
    for signal in [Signal::SIGINT, Signal::SIGTERM] {
        let subject = Stalling::new("sync f");
        let mut compare = subject.start("s");
        eventually("the stall", || subject.has_stalled());
        eventually("the end", || {
            compare.signal(signal);
            compare.has_ended()
        });
        let outcome = compare.wait();
        assert_eq!((outcome.code, outcome.stderr.as_str()), (2, ""));
    }
}
