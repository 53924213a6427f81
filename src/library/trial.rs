//! `platterfs crashtest` and `platterfs faulttest` for a Rust test, with closures in place of commands.

use std::error::Error;
use std::ffi::OsString;
use std::fmt;
use std::io::{self, Write};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::trial::crashtest::{CrashPromises, CrashRules, crashtest};
use crate::trial::faulttest::faulttest;
use crate::trial::rig::TrialPlan;
use crate::trial::rig::phase::{Phase, PhaseContext};
use crate::trial::rig::real::RealFs;
use crate::trial::rig::report::TrialReport;
use crate::units::choose;

/// Tests a piece of code against power cuts, or against calls that fail. It needs the Cargo feature `trial`, and FUSE.
///
/// Each step is given the root of a fresh mount, which it uses through [`std::fs`] or any other library.
/// A step fails by returning an error or by panicking, which only the report shows. The processes that it has started
/// are killed when it returns. It runs on a thread of its own, and may run many times, so it
/// should keep nothing between calls. The mount's path may differ between steps when there are several
/// [`jobs`](Self::jobs).
///
/// This process serves the mount, and a page fault could wait for it for ever. So a step must leave the mapping of
/// files to a child process.
///
/// `examples/save_settings.rs` is a whole test.
#[derive(Clone)]
#[must_use]
pub struct Trial {
    plan: TrialPlan,
    model: CrashPromises,
    atomic_bytes: Option<u64>,
    file_system: Option<String>,
    sweeps_damage: bool,
}

/// What a check knows of the run.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Ran {
    /// What the run had written to its output, before the cut if there was one.
    pub output: Vec<u8>,
    /// Whether the run returned `Ok`. Under [`Trial::crashtest`] it is `None`.
    pub succeeded: Option<bool>,
    /// Whether [`Trial::faulttest`] has cut the power after the run had ended.
    pub was_cut: bool,
    /// The file that [`Trial::damage`] has damaged, from the root of the mount.
    pub damaged: Option<PathBuf>,
}

/// The result of a [`Trial`]. It displays as the report that the command prints.
#[derive(Clone, Debug)]
#[must_use = "a trial that has failed does not panic; ask `passed`"]
pub struct TrialVerdict {
    passed: bool,
    text: String,
    json: String,
    junit: String,
}

fn phase(step: impl Fn(PhaseContext) -> Result<(), Box<dyn Error>> + Send + Sync + 'static) -> Phase {
    Phase::Closure(Arc::new(move |context| step(context).map_err(|error| error.to_string())))
}

impl Trial {
    /// `run` is the code to test, and writes to its second argument whatever it would tell a user, such as "saved".
    /// `check` judges the files that are left, and may change them.
    pub fn new(
        run: impl Fn(&Path, &mut dyn Write) -> Result<(), Box<dyn Error>> + Send + Sync + 'static,
        check: impl Fn(&Path, &Ran) -> Result<(), Box<dyn Error>> + Send + Sync + 'static,
    ) -> Self {
        let run = phase(move |mut context| run(&context.directory, &mut context.stdout));
        let check = phase(move |PhaseContext { directory, run, .. }| {
            let damaged = run.damaged.map(|path| OsString::from_vec(path).into());
            let succeeded = run.status.map(|status| status == 0);
            check(&directory, &Ran { output: run.output, succeeded, was_cut: run.is_cut, damaged })
        });
        let plan = TrialPlan::new(None, run, check);
        Self {
            plan,
            model: CrashPromises::Posix,
            atomic_bytes: None,
            file_system: None,
            sweeps_damage: false,
        }
    }

    /// Makes the files to start from, which are then durable.
    pub fn setup(
        mut self,
        setup: impl Fn(&Path) -> Result<(), Box<dyn Error>> + Send + Sync + 'static,
    ) -> Self {
        self.plan.setup = Some(phase(move |context| setup(&context.directory)));
        self
    }

    /// Runs before each check. [`crashtest`](Self::crashtest) cuts the power during it too, and then runs it again.
    pub fn recover(
        mut self,
        recover: impl Fn(&Path) -> Result<(), Box<dyn Error>> + Send + Sync + 'static,
    ) -> Self {
        self.plan.recover = Some(phase(move |context| recover(&context.directory)));
        self
    }

    /// Starts `command` through `sh -c`, in the mount, for the run and for each check. Those begin once `ready`
    /// succeeds, and the command's process group is killed after them.
    pub fn server(
        mut self,
        command: impl Into<OsString>,
        ready: impl Fn(&Path) -> Result<(), Box<dyn Error>> + Send + Sync + 'static,
    ) -> Self {
        self.plan.server = Some(command.into());
        self.plan.ready = Some(phase(move |context| ready(&context.directory)));
        self
    }

    /// Stops after this long, and reports what was found by then.
    pub fn time(mut self, limit: Duration) -> Self {
        self.plan.total_time = Some(limit);
        self
    }

    /// Keeps the report and the failing states in this folder, and not under `$TMPDIR`.
    pub fn findings(mut self, folder: impl Into<PathBuf>) -> Self {
        self.plan.findings = Some(folder.into());
        self
    }

    /// Makes [`crashtest`](Self::crashtest) use a real file system, and cut its disk's writes: `"platterfs"` or, for
    /// root, `"ext4"`, `"xfs"` or `"btrfs"`.
    pub fn file_system(mut self, name: &str) -> Self {
        self.file_system = Some(name.into());
        self
    }

    /// Makes [`faulttest`](Self::faulttest) sweep bit rot and stale blocks through the files too.
    pub fn damage(mut self) -> Self {
        self.sweeps_damage = true;
        self
    }

    /// Checks a sample of this many states when there are more. It is 300 by default, and at least 2.
    pub fn max_states(mut self, count: usize) -> Self {
        self.plan.max_states = count;
        self
    }

    /// Chooses the sample. It is 1 by default.
    pub fn seed(mut self, seed: u64) -> Self {
        self.plan.seed = seed;
        self
    }

    /// How long each step may take, a minute by default. The thread of a step that takes longer is left behind.
    pub fn timeout(mut self, limit: Duration) -> Self {
        self.plan.time_limit = limit;
        self
    }

    /// Checks this many states side by side. It is 1 by default.
    pub fn jobs(mut self, count: usize) -> Self {
        self.plan.jobs = count;
        self
    }

    /// Makes [`crashtest`](Self::crashtest) try only what ext4 can leave, and not all that POSIX allows.
    pub fn ext4_model(mut self) -> Self {
        self.model = CrashPromises::Ext4;
        self
    }

    /// The unit in which [`crashtest`](Self::crashtest) tears a write. It is 512 by default.
    pub fn atomic_bytes(mut self, bytes: u64) -> Self {
        self.atomic_bytes = Some(bytes);
        self
    }

    /// Checks the states that a power cut could leave. An error means that nothing could be tested.
    pub fn crashtest(&self) -> io::Result<TrialVerdict> {
        let named = |name: &String| choose(name, &RealFs::NAMES, "not a file system that can be tested");
        let file_system = self.file_system.as_ref().map(named).transpose()?;
        let rules = CrashRules::new(self.model, self.atomic_bytes, file_system);
        if !(1..=1 << 20).contains(&rules.atomic_bytes) {
            return Err(io::Error::new(
                io::ErrorKind::InvalidInput,
                "atomic_bytes must be from 1 byte to 1 MiB",
            ));
        }
        self.conduct("crashtest", |plan| crashtest(&TrialPlan { file_system, ..plan.clone() }, rules))
    }

    /// Makes each call of the run fail in turn, and checks what is left. An error means that nothing could be tested.
    pub fn faulttest(&self) -> io::Result<TrialVerdict> {
        self.conduct("faulttest", |plan| faulttest(plan, self.sweeps_damage))
    }

    fn conduct(
        &self,
        name: &str,
        test: impl FnOnce(&TrialPlan) -> anyhow::Result<TrialReport>,
    ) -> io::Result<TrialVerdict> {
        if self.plan.max_states < 2 {
            return Err(io::Error::new(io::ErrorKind::InvalidInput, "max_states must be at least 2"));
        }
        let started = Instant::now();
        let report = test(&self.plan).map_err(|error| io::Error::other(format!("{error:#}")))?;
        let text = format!("{}\n{report}", report.opening);
        let junit = report.junit(name, started.elapsed()).to_string();
        Ok(TrialVerdict { passed: report.has_passed(), text, json: report.json().to_string(), junit })
    }
}

impl fmt::Debug for Trial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let TrialPlan { max_states, seed, .. } = &self.plan;
        f.debug_struct("Trial").field("max_states", max_states).field("seed", seed).finish_non_exhaustive()
    }
}

impl TrialVerdict {
    /// Whether the check held in every state that was tried.
    pub fn passed(&self) -> bool {
        self.passed
    }

    /// The object that the command prints with `--json`.
    pub fn json(&self) -> &str {
        &self.json
    }

    /// The XML that the command writes with `--junit`.
    pub fn junit(&self) -> &str {
        &self.junit
    }
}

impl fmt::Display for TrialVerdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}
