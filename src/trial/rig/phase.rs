//! A phase of a trial, as a shell command or a closure, and how it can end.

use std::cell::RefCell;
use std::ffi::OsString;
use std::io::{PipeWriter, Write};
use std::panic::{self, AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::{Arc, Once};
use std::time::Duration;
use std::{fmt, thread};

use anyhow::{Result, bail};

use crate::text::Escaped;
use crate::trial::harness::capture::Capture;
use crate::trial::harness::process::{ProcessEnd, kill_children_of_this_thread};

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

/// What a phase is for.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Role {
    Setup,
    Run,
    /// Of a real file system, which recovers its disk.
    Mount,
    Recovery,
    /// The test of readiness, before there is a server. It is expected to fail, or to wait in vain.
    Probe,
    Server,
    Check,
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(["setup", "run", "mount", "recovery", "probe", "server", "check"][*self as usize])
    }
}

/// What a check is told of the run.
#[derive(Clone, Default)]
pub struct RunOutcome {
    /// What the run had printed. A command finds it in the file `$PLATTERFS_OUTPUT`.
    pub output: Vec<u8>,
    /// The run's exit status, if it got to its end. A command finds it in `$PLATTERFS_STATUS`.
    pub status: Option<i32>,
    /// Whether the power was cut after the run had ended. A command then finds `$PLATTERFS_CUT` set.
    pub is_cut: bool,
    /// The path of the file that was damaged on purpose. A command finds it in `$PLATTERFS_DAMAGE`.
    pub damaged: Option<Vec<u8>>,
}

impl RunOutcome {
    /// A command's environment, apart from the output.
    pub fn variables(&self) -> [(&'static str, Option<Vec<u8>>); 3] {
        [
            ("PLATTERFS_STATUS", self.status.map(|status| status.to_string().into())),
            ("PLATTERFS_CUT", self.is_cut.then(|| "1".into())),
            ("PLATTERFS_DAMAGE", self.damaged.clone()),
        ]
    }
}

/// What a closure gets in place of a working directory, a standard output and an environment.
pub struct PhaseContext {
    /// The root of the mount.
    pub directory: PathBuf,
    pub stdout: PipeWriter,
    /// Empty, except for a check.
    pub run: RunOutcome,
}

#[derive(Clone)]
pub enum PhaseEnd {
    /// A command's end. A closure that exceeds a limit ends in the same ways.
    Process(ProcessEnd),
    Returned {
        is_ok: bool,
    },
    /// A server's, which had this long.
    NotReady(Duration),
}

impl PhaseEnd {
    /// As a shell gives it: 128 plus the number of a fatal signal. `None` if the phase had to be stopped.
    pub fn status(&self) -> Option<i32> {
        use std::os::unix::process::ExitStatusExt;
        match self {
            Self::Process(ProcessEnd::Exited(status)) => status.code().or(status.signal().map(|it| 128 + it)),
            Self::Process(_) | Self::NotReady(_) => None,
            Self::Returned { is_ok } => Some(i32::from(!is_ok)),
        }
    }

    /// Whether the shell says that it could not find or start the command.
    pub fn never_started(&self) -> bool {
        matches!(self, Self::Process(ending) if ending.never_started())
    }
}

/// How a phase ended, and what it printed. Of several in a row, it is the one that failed or else the last.
#[derive(Clone)]
pub struct Checked {
    pub role: Role,
    pub ending: PhaseEnd,
    pub output: Vec<u8>,
}

impl Checked {
    pub fn passed(role: Role) -> Self {
        Self { role, ending: PhaseEnd::Returned { is_ok: true }, output: Vec::new() }
    }

    pub fn has_passed(&self) -> bool {
        self.ending.status() == Some(0)
    }

    pub fn was_stopped(&self) -> bool {
        self.ending.status().is_none()
    }

    /// For a phase that has to succeed for there to be anything to test.
    pub fn require_success(&self) -> Result<()> {
        if self.has_passed() {
            return Ok(());
        }
        // dash, Python and grep exit with 2 when a file that they were given is missing.
        let may_miss_a_file = self.ending.never_started() || self.ending.status() == Some(2);
        let hint = if may_miss_a_file { format!("; {DIRECTORY_HINT}") } else { String::new() };
        bail!("{self}, so there is nothing to test{hint}")
    }
}

/// With the last line of its output.
impl fmt::Display for Checked {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the {} {}{}", self.role, self.ending, last_words(&self.output))
    }
}

impl fmt::Display for PhaseEnd {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Process(ending) => ending.fmt(f),
            Self::Returned { is_ok } => f.write_str(if *is_ok { "succeeded" } else { "failed" }),
            Self::NotReady(limit) => {
                write!(f, "was not ready after {} (see --timeout)", humantime::format_duration(*limit))
            }
        }
    }
}

/// The last line of a phase's output in brackets, to follow a few words. Nothing if there is none.
fn last_words(output: &[u8]) -> String {
    let line = output.trim_ascii_end().rsplit(|&byte| byte == b'\n').next().unwrap_or_default();
    if line.is_empty() {
        String::new()
    } else {
        format!(" ({})", Escaped(&line[..line.len().min(MAX_LAST_WORDS)]))
    }
}

thread_local! {
    /// On a closure's thread, what its last panic would have printed.
    static PANIC: RefCell<Option<String>> = const { RefCell::new(None) };
}

/// A check may panic in hundreds of states, and the report shows that once for each cause. So the panics of this
/// thread print nothing. Those of other threads go to the hook that was there.
fn without_printing_panics(work: impl FnOnce() -> Result<(), String>) -> Result<(), String> {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let usual = panic::take_hook();
        panic::set_hook(Box::new(move |cause| {
            let keep =
                |text: &RefCell<Option<String>>| text.borrow_mut().as_mut().map(|it| *it = cause.to_string());
            PANIC.try_with(keep).ok().flatten().unwrap_or_else(|| usual(cause));
        }));
    });
    PANIC.set(Some("panicked".into()));
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| Err(PANIC.take().unwrap_or_default()))
}

/// Runs a closure, whose complaint goes to the second stream. A thread cannot be killed, so one that exceeds a
/// limit is left behind, and its calls fail once the mount has ended.
pub(super) fn call(
    closure: &PhaseClosure,
    context: PhaseContext,
    exceeded: impl Fn() -> Option<ProcessEnd>,
    streams: [&Capture; 2],
) -> Result<PhaseEnd> {
    let (closure, mut errors) = (Arc::clone(closure), streams[1].writer()?);
    let worker = thread::Builder::new().spawn(move || {
        let outcome = without_printing_panics(|| closure(context));
        kill_children_of_this_thread();
        outcome.map_err(|complaint| writeln!(errors, "{complaint}")).is_ok()
    })?;
    loop {
        let is_finished = worker.is_finished();
        if let Some(ending) = ProcessEnd::of_flood(streams) {
            return Ok(PhaseEnd::Process(ending));
        } else if is_finished {
            return Ok(PhaseEnd::Returned { is_ok: worker.join().unwrap_or(false) });
        } else if let Some(ending) = exceeded() {
            return Ok(PhaseEnd::Process(ending));
        }
        thread::sleep(DRAIN_INTERVAL);
    }
}
