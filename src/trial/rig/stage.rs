//! Starts the phases in a mount that is in its place, each within its time limit.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::hold::Hold;
use super::job::{Act, RunEnd};
use super::lanes::MOUNT;
use super::pace::in_whole_millis;
use super::phase::{self, Checked, Phase, PhaseContext, PhaseEnd, Role, RunOutcome};
use super::sandbox::Sandbox;
use super::server::Server;
use super::view;
use crate::trial::harness::capture::Capture;
use crate::trial::harness::process::{ProcessEnd, Started};

#[derive(Clone, Copy)]
pub struct Stage<'a> {
    pub sandbox: &'a Sandbox<'a>,
    /// The job's lane, unless that has the usual name.
    pub own_lane: Option<&'a Path>,
    pub hold: Option<&'a Hold>,
}

impl Stage<'_> {
    /// Where the mount is for this process.
    pub fn directory(&self) -> PathBuf {
        self.own_lane.map_or_else(|| self.sandbox.lanes.usual(), Path::to_owned).join(MOUNT)
    }

    /// The run's standard output goes to `output`.
    pub fn play(&self, act: Act, output: &Capture) -> Result<RunEnd> {
        let mut notes = Vec::new();
        if act == Act::Run && Server::seems_ready(self, Role::Probe)? {
            notes.push(
                "--ready succeeds before the server is started, so it may be asking another one.".into(),
            );
        }
        let started = if act == Act::Run { Server::start(self)? } else { self.recover()? };
        let (last, server) = match started {
            Err(failure) => (failure, None),
            Ok(server) if act == Act::Recovery => (Checked::passed(Role::Recovery), server),
            Ok(server) => {
                let errors = self.sandbox.capture()?;
                let ending = self.perform(Role::Run, &self.sandbox.plan.run, None, [output, &errors])?;
                (Checked { role: Role::Run, ending, output: errors.take() }, server)
            }
        };
        let server_failure = server.map_or(Ok(None), |mut server| server.failure())?;
        Ok(RunEnd { last, has_changed_files: false, server_failure, notes })
    }

    /// Runs the recovery and starts the server, as far as the plan has them. The inner error is the one that failed.
    pub fn recover(&self) -> Result<Result<Option<Server>, Checked>> {
        let recovery = self.sandbox.plan.recover.as_ref();
        match recovery.map(|phase| self.captured(Role::Recovery, phase, None)).transpose()? {
            Some(recovery) if !recovery.has_passed() => Ok(Err(recovery)),
            _ => Server::start(self),
        }
    }

    /// With both its streams as one.
    pub fn captured(&self, role: Role, phase: &Phase, run: Option<&RunOutcome>) -> Result<Checked> {
        let output = self.sandbox.capture()?;
        let ending = self.perform(role, phase, run, [&output; 2])?;
        Ok(Checked { role, ending, output: output.take() })
    }

    /// Returns a test of whether a phase that starts now has passed its limit. The time for which its syncs are held is
    /// not the program's, and extends the limit up to double.
    pub fn deadline(&self, limit: Duration) -> impl Fn() -> bool {
        let held = || self.hold.map_or(Duration::ZERO, Hold::spent);
        let (started, held_before) = (Instant::now(), held());
        move || {
            self.sandbox.pace.is_over()
                || started.elapsed().saturating_sub((held() - held_before).min(limit)) >= limit
        }
    }

    fn perform(
        &self,
        role: Role,
        phase: &Phase,
        run: Option<&RunOutcome>,
        streams: [&Capture; 2],
    ) -> Result<PhaseEnd> {
        let (pace, started) = (&self.sandbox.pace, Instant::now());
        pace.check()?;
        let limit = pace.limit(role);
        let is_late = self.deadline(limit);
        let exceeded =
            || is_late().then(|| ProcessEnd::TimedOut(limit.min(in_whole_millis(started.elapsed()))));
        let ending = match phase {
            Phase::Closure(closure) => {
                let (directory, stdout) = (self.directory(), streams[0].writer()?);
                let context = PhaseContext { directory, stdout, run: run.cloned().unwrap_or_default() };
                phase::call(closure, context, exceeded, streams)?
            }
            Phase::Shell(line) => {
                let mut command = self.command(line)?;
                let _output_file = run.map(|run| self.tell(&mut command, run)).transpose()?;
                command.stdout(streams[0].writer()?).stderr(streams[1].writer()?);
                PhaseEnd::Process(Started::new(&mut command)?.finish(exceeded, streams, |_| {})?)
            }
        };
        if ending.status().is_none() && !pace.was_hanging(role, started.elapsed()) {
            pace.check()?;
        }
        pace.note(role, ending.status().map(|_| started.elapsed()));
        Ok(ending)
    }

    /// `sh -c line`, in the mount. As after a `cd`, `$OLDPWD` is where the user is.
    pub fn command(&self, line: &OsStr) -> Result<Command> {
        let mut command = Command::new("/bin/sh");
        command
            .arg0("sh")
            .args(["-c", "--"])
            .arg(line)
            .envs(std::env::current_dir().map(|here| ("OLDPWD", here)));
        view::start_in(&mut command, &self.directory(), &self.sandbox.lanes.usual().join(MOUNT))?;
        if let Some(user) = &self.sandbox.plan.user {
            view::become_user(&mut command, user);
        }
        Ok(command)
    }

    /// Puts the run's outcome into a check's environment. The file of its output lasts as long as the result.
    fn tell(&self, command: &mut Command, run: &RunOutcome) -> Result<impl AsRef<Path> + use<>> {
        let file = self.sandbox.file_of(&run.output)?;
        command.env("PLATTERFS_OUTPUT", file.path());
        for (name, value) in run.variables() {
            match value {
                Some(value) => command.env(name, OsStr::from_bytes(&value)),
                None => command.env_remove(name),
            };
        }
        Ok(file)
    }
}
