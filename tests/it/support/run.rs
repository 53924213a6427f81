//! Running programs, always with a time limit.

use std::fs::File;
use std::io::{Seek, Write};
use std::os::unix::fs::FileExt;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::group::{ProcessGroup, wait_until};

pub const BINARY: &str = env!("CARGO_BIN_EXE_platterfs");
/// Far more than anything takes, even on a loaded machine.
const TIME_LIMIT: Duration = Duration::from_secs(240);

/// The built program, to be given arguments.
pub fn platterfs() -> Command {
    let mut command = Command::new(BINARY);
    command.env_remove("RUST_LOG");
    command
}

/// A bash script that runs in `directory`, stops at the first failure, and has `platterfs` on its PATH.
pub fn sh(directory: &Path, script: &str) -> Command {
    let path =
        format!("{}:{}", Path::new(BINARY).parent().unwrap().display(), std::env::var("PATH").unwrap());
    let mut command = Command::new("bash");
    command.args(["-euo", "pipefail", "-c", script]).current_dir(directory);
    command.env("PATH", path).env("LC_ALL", "C").env_remove("RUST_LOG");
    command
}

/// Waits until `condition` holds.
#[track_caller]
pub fn eventually(what: &str, condition: impl FnMut() -> bool) {
    assert!(wait_until(TIME_LIMIT, condition), "timed out waiting for: {what}");
}

/// How a program ended.
#[derive(Debug)]
pub struct Outcome {
    pub command: String,
    /// As a shell gives it: 128 plus the number of a fatal signal.
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Outcome {
    /// Asserts the exit code, and returns the output.
    #[track_caller]
    pub fn exits(self, code: i32) -> String {
        let Self { command, stdout, stderr, .. } = &self;
        assert_eq!(self.code, code, "{command}\n--- stdout\n{stdout}--- stderr\n{stderr}");
        self.stdout
    }

    /// Asserts the exit code, and one line of complaint that has `words` in it.
    #[track_caller]
    pub fn refuses(self, code: i32, words: &str) {
        assert!(
            self.stderr.lines().count() == 1 && self.stderr.contains(words),
            "wanted {words:?}: {self:#?}"
        );
        self.exits(code);
    }
}

/// Ways to run a command. Its output is captured.
pub trait Run {
    /// Starts it with `input` on its standard input.
    fn start_with_input(&mut self, input: &[u8]) -> Running;

    fn start(&mut self) -> Running {
        self.start_with_input(b"")
    }

    #[track_caller]
    fn run(&mut self) -> Outcome {
        self.start().wait()
    }

    /// Runs it, asserts that it exits with 0, and returns its output.
    #[track_caller]
    fn succeeds(&mut self) -> String {
        self.run().exits(0)
    }
}

impl Run for Command {
    fn start_with_input(&mut self, input: &[u8]) -> Running {
        // Files, not pipes: they never fill up, and a daemon that keeps one open does not delay the test.
        let [mut stdin, stdout, stderr] = [(); 3].map(|()| tempfile::tempfile().unwrap());
        stdin.write_all(input).and_then(|()| stdin.rewind()).unwrap();
        let shared = |file: &File| Stdio::from(file.try_clone().unwrap());
        let command = format!("{self:?}");
        let group = ProcessGroup::spawn(self.stdin(stdin).stdout(shared(&stdout)).stderr(shared(&stderr)));
        let group = group.unwrap_or_else(|error| panic!("cannot start {command}: {error}"));
        Running { group, command, stdout, stderr }
    }
}

/// A program in the background. If it is still running when this is dropped, its process group is killed.
pub struct Running {
    group: ProcessGroup,
    command: String,
    stdout: File,
    stderr: File,
}

impl Running {
    pub fn pid(&self) -> Pid {
        self.group.id()
    }

    pub fn signal(&self, signal: Signal) {
        kill(self.pid(), signal).unwrap();
    }

    pub fn has_ended(&mut self) -> bool {
        self.group.leader.try_wait().unwrap().is_some()
    }

    /// What it has printed so far.
    pub fn stdout(&self) -> String {
        contents(&self.stdout)
    }

    #[track_caller]
    pub fn wait(self) -> Outcome {
        self.wait_for(TIME_LIMIT)
    }

    #[track_caller]
    pub fn wait_for(mut self, limit: Duration) -> Outcome {
        let ended = wait_until(limit, || self.has_ended());
        assert!(ended, "{} timed out\n{}{}", self.command, self.stdout(), contents(&self.stderr));
        let status = self.group.leader.wait().unwrap();
        let code = status.code().or(status.signal().map(|signal| 128 + signal)).unwrap();
        Outcome { command: self.command.clone(), code, stdout: self.stdout(), stderr: contents(&self.stderr) }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if !self.has_ended() {
            self.group.kill();
        }
    }
}

fn contents(file: &File) -> String {
    let mut bytes = vec![0; file.metadata().unwrap().len() as usize];
    file.read_exact_at(&mut bytes, 0).unwrap();
    String::from_utf8_lossy(&bytes).into_owned()
}
