//! Marks a student's disk server, file server or FUSE file system.
//!
//! [`checks`] are data, and one [`runner`] plays them on a [`subject`]: a [`server`] that speaks the protocol of
//! a [`disk`] or of [`files`], or a [`mount`]. An `Err` from here means that no mark could be given.

mod template;
mod expected;
mod checks;
mod program;
mod subject;
mod server;
mod disk;
mod files;
mod calls;
mod mount;
mod runner;
mod report;

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::Result;

use crate::course::shell::Transport;
use crate::disk::remote::Address;
use crate::trial::harness::interrupt;
use crate::trial::harness::printing::say;
pub use checks::{CheckSet, SubjectKind};
use program::Program;
pub use report::Marks;
use runner::Runner;
use subject::Subject;

/// What to mark.
pub enum Submission {
    Disk(Reach),
    /// `login` is what follows that word, for a user who may format.
    Files {
        reach: Reach,
        login: Option<String>,
    },
    Mount(PathBuf),
}

/// How to reach a server.
pub struct Reach {
    pub address: Address,
    /// `None` is to find out.
    pub transport: Option<Transport>,
    /// Go ahead although that destroys files.
    pub force: bool,
}

/// Runs the checks, and prints a line for each. `command` starts the student's program, unless it is empty.
pub fn grade(
    submission: Submission,
    command: &[OsString],
    checks: &CheckSet,
    timeout: Duration,
) -> Result<Marks> {
    interrupt::watch()?;
    let (started, mut marks) = (Instant::now(), Marks::new(checks));
    match meet(submission, Program::new(command)?, timeout) {
        Ok(subject) => {
            marks.dialect = subject.dialect();
            say(&marks.dialect);
            let mut runner = Runner::new(subject, timeout);
            for check in &checks.checks {
                say(marks.add(check, runner.run(check)?));
            }
        }
        Err(error) => {
            interrupt::check()?;
            marks.give_up(checks, format!("{error:#}"));
        }
    }
    marks.time = started.elapsed();
    Ok(marks)
}

fn meet(submission: Submission, program: Option<Program>, timeout: Duration) -> Result<Box<dyn Subject>> {
    Ok(match submission {
        Submission::Disk(reach) => Box::new(disk::meet(reach, program, timeout)?),
        Submission::Files { reach, login } => Box::new(files::meet(reach, login, program, timeout)?),
        Submission::Mount(directory) => Box::new(mount::Mounted::meet(&directory, program, timeout)?),
    })
}
