//! The flags, output and exit codes that the tests of a user's program share.

use std::ffi::OsString;
use std::fs::File;
use std::io::Write;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use clap::value_parser;

use crate::saved_text;
use crate::text::shown;
use crate::trial::harness::junit::{JunitCase, JunitOutcome, JunitSuite};
use crate::trial::harness::printing::say;
use crate::trial::harness::{interrupt, keeper};
use crate::trial::rig::account::RunAs;
use crate::trial::rig::phase::Phase;
use crate::trial::rig::report::TrialReport;
use crate::trial::rig::{DEFAULT_MAX_STATES, DEFAULT_SEED, TrialPlan};

#[derive(clap::Args)]
pub struct TrialArgs {
    /// Makes the files to start from, which are then durable
    #[arg(long, value_name = "CMD")]
    setup: Option<OsString>,
    /// The program to test; what it leaves running is killed
    #[arg(long, value_name = "CMD")]
    run: OsString,
    /// Exits 0 if the files are acceptable; $PLATTERFS_OUTPUT names a file of the run's standard output so far
    #[arg(long, value_name = "CMD")]
    check: OsString,
    /// Runs before each check; crashtest cuts the power during it too
    #[arg(long, value_name = "CMD")]
    recover: Option<OsString>,
    /// A server to start for the run and for each check, and to kill after them
    #[arg(long, value_name = "CMD")]
    server: Option<OsString>,
    /// Exits 0 once the server can be used; it is tried until then
    #[arg(long, value_name = "CMD", requires = "server")]
    ready: Option<OsString>,
    /// Check a sample of this many states when there are more
    #[arg(long, value_name = "COUNT", default_value_t = DEFAULT_MAX_STATES as u32)]
    #[arg(value_parser = value_parser!(u32).range(2..=1_000_000))]
    max_states: u32,
    /// The seed for the sample
    #[arg(long, value_name = "N", default_value_t = DEFAULT_SEED)]
    seed: u64,
    /// How long each command may take
    #[arg(long, value_name = "TIME", default_value = "1m", value_parser = super::parse_timeout)]
    timeout: Duration,
    /// Stop after this long, and report what was found
    #[arg(long, value_name = "TIME", value_parser = super::parse_timeout)]
    time: Option<Duration>,
    /// Check this many states side by side
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u16).range(1..=256))]
    jobs: u16,
    /// Run the commands as this user (root only)
    #[arg(long, value_name = "NAME")]
    user: Option<String>,
    /// Show the stack of each call that a finding blames, where the program has symbols
    #[arg(long)]
    stacks: bool,
    /// Print every step of the run
    #[arg(long)]
    steps: bool,
    /// Print one JSON object with the verdict, the coverage and the findings
    #[arg(long)]
    json: bool,
    /// Also write the result to this file as JUnit XML
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,
    /// Keep the report and the failing states in this folder
    #[arg(long, value_name = "DIR")]
    findings: Option<PathBuf>,
}

/// A script that came through `"$(cat file)"` may bring a byte-order mark and CRLF line ends with it.
fn cleaned(command: &OsString) -> Option<OsString> {
    // UTF-16 has NULs, which no argument can hold. What only looks like it is left as it is.
    let script = saved_text::clean(command.as_bytes()).unwrap_or_else(|_| command.as_bytes().into());
    (!script.trim_ascii().is_empty()).then(|| OsString::from_vec(script))
}

fn required(option: &str, command: &OsString) -> Result<Phase> {
    cleaned(command)
        .map(Phase::Shell)
        .with_context(|| format!("{option} is empty, so there is nothing to test; give a command"))
}

impl TrialArgs {
    fn plan(&self) -> Result<TrialPlan> {
        let (run, check) = (required("--run", &self.run)?, required("--check", &self.check)?);
        let optional = |command: &Option<OsString>| command.as_ref().and_then(cleaned);
        Ok(TrialPlan {
            recover: optional(&self.recover).map(Phase::Shell),
            server: optional(&self.server),
            ready: optional(&self.ready).map(Phase::Shell),
            total_time: self.time,
            findings: self.findings.as_ref().map(std::path::absolute).transpose()?,
            log: |line| drop(writeln!(std::io::stderr(), "{line}")),
            max_states: self.max_states as usize,
            seed: self.seed,
            time_limit: self.timeout,
            jobs: self.jobs.into(),
            user: self.user.as_deref().map_or(Ok(None), RunAs::named)?,
            takes_stacks: self.stacks,
            lists_steps: self.steps,
            announce: if self.json { |_| {} } else { |opening| say(opening) },
            ..TrialPlan::new(optional(&self.setup).map(Phase::Shell), run, check)
        })
    }

    /// Runs one kind of test, and prints its report.
    pub fn conduct(
        &self,
        name: &str,
        test: impl FnOnce(TrialPlan) -> Result<TrialReport>,
    ) -> Result<ExitCode> {
        interrupt::watch()?;
        keeper::split()?;
        map_large_buffers();
        let report = self.with_junit(name, || test(self.plan()?)).inspect_err(|error| {
            if self.json {
                say(serde_json::json!({ "verdict": "error", "summary": format!("{error:#}"), "findings": [] }));
            }
        })?;
        if self.json {
            say(report.json());
        } else {
            say(report.to_string().trim_end());
        }
        if report.findings.is_empty() {
            interrupt::check()?;
        }
        Ok(if report.has_passed() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    }

    /// The file is emptied first, so that neither a bad path nor an old result comes as a surprise.
    fn with_junit(&self, name: &str, test: impl FnOnce() -> Result<TrialReport>) -> Result<TrialReport> {
        let Some(path) = &self.junit else { return test() };
        let context = || format!("--junit: {}", shown(path));
        let (mut file, started) = (File::create(path).with_context(context)?, Instant::now());
        let (report, time) = (test(), started.elapsed());
        let suite = report.as_ref().map_or_else(
            |error| {
                let outcome = JunitOutcome::Error(format!("{error:#}"));
                let cases = vec![JunitCase { name: name.into(), outcome, details: String::new() }];
                JunitSuite { name: format!("platterfs {name}"), time, cases }
            },
            |report| report.junit(name, time),
        );
        file.write_all(suite.to_string().as_bytes()).with_context(context)?;
        report
    }
}

/// Each mount's readers ask for 16 MiB of zeros, and touch few of them. Once glibc has seen such a buffer freed, it
/// takes the next from its heap and clears every byte, which costs more than the rest of a state. A fixed threshold
/// keeps it mapping fresh pages instead.
fn map_large_buffers() {
    #[cfg(target_env = "gnu")]
    for setting in [libc::M_MMAP_THRESHOLD, libc::M_TRIM_THRESHOLD] {
        // SAFETY: the call takes no pointer.
        unsafe { libc::mallopt(setting, 8 << 20) };
    }
}
