//! The program's server: started for a phase, waited for, and killed after it.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::phase::{Checked, PhaseEnd, Role};
use super::stage::Stage;
use crate::trial::harness::process::Started;

const KEPT_LOG_BYTES: u64 = 16 << 10;
/// Between two asks of whether it is ready, the pause is a share of the time so far, within these bounds.
const PAUSES: [Duration; 2] = [Duration::from_millis(1), Duration::from_millis(100)];

/// Dropping it kills its process group.
pub struct Server {
    process: Started,
    log: File,
}

impl Server {
    /// Whether the test of readiness succeeds now.
    pub fn seems_ready(stage: &Stage, role: Role) -> Result<bool> {
        let ready = stage.sandbox.plan.ready.as_ref();
        ready.map_or(Ok(false), |ready| Ok(stage.captured(role, ready, None)?.has_passed()))
    }

    /// Starts the plan's server, if it has one. The inner error is for one that does not become ready.
    pub fn start(stage: &Stage) -> Result<Result<Option<Self>, Checked>> {
        let (plan, pace) = (stage.sandbox.plan, &stage.sandbox.pace);
        let Some(line) = &plan.server else { return Ok(Ok(None)) };
        let (log, limit, started) = (stage.sandbox.log_file()?, pace.limit(Role::Server), Instant::now());
        let process = Started::new(stage.command(line)?.stdout(log.try_clone()?).stderr(log.try_clone()?))?;
        let (mut server, is_late) = (Self { process, log }, stage.deadline(limit));
        while plan.ready.is_some() && !Self::seems_ready(stage, Role::Server)? {
            if let Some(failure) = server.failure()? {
                return Ok(Err(failure));
            } else if is_late() {
                pace.check()?;
                pace.note(Role::Server, None);
                return server.ended(PhaseEnd::NotReady(limit)).map(Err);
            }
            thread::sleep((started.elapsed() / 8).clamp(PAUSES[0], PAUSES[1]));
        }
        pace.note(Role::Server, Some(started.elapsed()));
        Ok(Ok(Some(server)))
    }

    /// How its command has failed, if it has. One that exits with 0 may have left a daemon.
    pub fn failure(&mut self) -> Result<Option<Checked>> {
        self.process.failure()?.map(|ending| self.ended(PhaseEnd::Process(ending))).transpose()
    }

    fn ended(&self, ending: PhaseEnd) -> Result<Checked> {
        let length = self.log.metadata()?.len();
        let mut output = vec![0; length.min(KEPT_LOG_BYTES) as usize];
        self.log.read_exact_at(&mut output, length.saturating_sub(KEPT_LOG_BYTES))?;
        Ok(Checked { role: Role::Server, ending, output })
    }
}
