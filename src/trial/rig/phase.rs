//! A phase of a trial, as a shell command or a closure, and how it can end.

use std::ffi::OsString;
use std::io::{PipeWriter, Write};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fmt, thread};

use anyhow::{Result, bail};

use crate::text::Escaped;
use crate::trial::harness::capture::Capture;
use crate::trial::harness::process::ProcessEnd;

/// A closure's output is drained this often, so that it never waits long on a full pipe.
const DRAIN_INTERVAL: Duration = Duration::from_micros(500);
const MAX_LAST_WORDS: usize = 400;

pub const DIRECTORY_HINT: &str =
    r#"commands start in the root of a fresh mount, so name your own files as "$OLDPWD/FILE""#;

/// It fails by returning a message, or by panicking.
pub type PhaseClosure = Arc<dyn Fn(PhaseContext) -> Result<(), String> + Send + Sync>;

#[derive(Clone)]
pub enum Phase {
    /// A line for `sh -c`.
    Shell(OsString),
    /// Runs in this process, on a thread of its own.
    Closure(PhaseClosure),
}

/// What a check is told of the run.
#[derive(Clone, Default)]
pub struct RunOutcome {
    /// What the run had printed. A command finds it in the file `$PLATTERFS_OUTPUT`.
    pub output: Vec<u8>,
    /// The run's exit status, if it got to its end. A command finds it in `$PLATTERFS_STATUS`.
    pub status: Option<i32>,
}

/// What a closure gets in place of a working directory, a standard output and an environment.
pub struct PhaseContext {
    /// The root of the mount.
    pub directory: PathBuf,
    pub stdout: PipeWriter,
    /// Empty, except for a check.
    pub run: RunOutcome,
}

pub enum PhaseEnd {
    /// A command's end. A closure that exceeds a limit ends in the same ways.
    Process(ProcessEnd),
    Returned {
        is_ok: bool,
    },
}

impl PhaseEnd {
    /// As a shell gives it: 128 plus the number of a fatal signal. `None` if the phase had to be stopped.
    pub fn status(&self) -> Option<i32> {
        use std::os::unix::process::ExitStatusExt;
        match self {
            Self::Process(ProcessEnd::Exited(status)) => status.code().or(status.signal().map(|it| 128 + it)),
            Self::Process(_) => None,
            Self::Returned { is_ok } => Some(i32::from(!is_ok)),
        }
    }

    pub fn is_success(&self) -> bool {
        self.status() == Some(0)
    }

    /// Whether the shell says that it could not find or start the command.
    pub fn never_started(&self) -> bool {
        matches!(self, Self::Process(ending) if ending.never_started())
    }

    /// For a phase that has to succeed for there to be anything to test.
    pub fn require_success(&self, name: &str, errors: &Capture) -> Result<()> {
        if self.is_success() {
            return Ok(());
        }
        // dash, Python and grep exit with 2 when a file that they were given is missing.
        let may_miss_a_file = self.never_started() || self.status() == Some(2);
        let hint = if may_miss_a_file { format!("; {DIRECTORY_HINT}") } else { String::new() };
        bail!("the {name} {self}{}, so there is nothing to test{hint}", last_words(&errors.take()))
    }
}

impl fmt::Display for PhaseEnd {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Process(ending) => ending.fmt(f),
            Self::Returned { is_ok } => f.write_str(if *is_ok { "succeeded" } else { "failed" }),
        }
    }
}

/// The last line of a phase's output in brackets, to follow a few words. Nothing if there is none.
pub fn last_words(output: &[u8]) -> String {
    let line = output.trim_ascii_end().rsplit(|&byte| byte == b'\n').next().unwrap_or_default();
    if line.is_empty() {
        String::new()
    } else {
        format!(" ({})", Escaped(&line[..line.len().min(MAX_LAST_WORDS)]))
    }
}

/// Runs a closure, whose complaint goes to the second stream. A thread cannot be killed, so one that exceeds a
/// limit is left behind, and its calls fail once the mount has ended.
pub(super) fn call(
    closure: &PhaseClosure,
    context: PhaseContext,
    limit: Duration,
    streams: [&Capture; 2],
) -> Result<PhaseEnd> {
    let (closure, mut errors, started) = (Arc::clone(closure), streams[1].writer()?, Instant::now());
    let worker = thread::Builder::new().spawn(move || {
        let outcome = catch_unwind(AssertUnwindSafe(|| closure(context))).unwrap_or_else(|cause| {
            let text = cause.downcast_ref::<String>().map(String::as_str).or(cause.downcast_ref().copied());
            Err(format!("panicked: {}", text.unwrap_or_default()))
        });
        outcome.map_err(|complaint| writeln!(errors, "{complaint}")).is_ok()
    })?;
    loop {
        let is_finished = worker.is_finished();
        if let Some(ending) = ProcessEnd::of_flood(streams) {
            return Ok(PhaseEnd::Process(ending));
        } else if is_finished {
            return Ok(PhaseEnd::Returned { is_ok: worker.join().unwrap_or(false) });
        } else if started.elapsed() >= limit {
            return Ok(PhaseEnd::Process(ProcessEnd::TimedOut(limit)));
        }
        thread::sleep(DRAIN_INTERVAL);
    }
}
