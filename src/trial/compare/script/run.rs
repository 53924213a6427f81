//! Runs a script once, in a work directory on one side. Its process group is killed when it ends.

use std::fmt::Write as _;
use std::io::{self, Write as _};
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};

use super::confine::confine;
use super::source::Script;
use crate::text::Escaped;
use crate::trial::compare::work_directory::WorkDirectory;
use crate::trial::compare::{interrupt, shown};
use crate::trial::harness::capture::Capture;
use crate::trial::harness::process::{self, ProcessEnd};

const OUTPUT_LIMIT_BYTES: usize = 64 << 20;

#[derive(Clone, Copy)]
pub struct Conditions<'a> {
    /// Where the script's copy goes.
    pub scratch: &'a Path,
    pub limit: Duration,
    pub confined: bool,
}

pub struct ScriptRun {
    /// `Err` says why it had to be stopped.
    pub ending: Result<String, String>,
    /// Standard output and standard error, escaped, with the work directory's path as `$PWD`.
    pub streams: [String; 2],
}

impl ScriptRun {
    /// Whether the shell says that it could not find or start a command.
    pub fn could_not_start(&self) -> bool {
        matches!(self.ending.as_deref(), Ok("exit 126" | "exit 127"))
    }
}

pub fn run(script: &Script, workdir: &WorkDirectory<'_>, conditions: Conditions<'_>) -> Result<ScriptRun> {
    let Conditions { scratch, limit, confined } = conditions;
    let mut command = script.command(scratch)?;
    command.current_dir(workdir.path()).env("PWD", workdir.path());
    let temporary = confined.then(|| tempfile::tempdir_in(scratch)).transpose()?;
    if let Some(temporary) = &temporary {
        confine(command.env("TMPDIR", temporary.path()), &workdir.path(), temporary.path())?;
    }
    let (side, captures) =
        (workdir.side, [Capture::new(OUTPUT_LIMIT_BYTES)?, Capture::new(OUTPUT_LIMIT_BYTES)?]);
    let outcome = process::run(&mut command, limit, captures.each_ref(), |process| {
        side.mark_stuck();
        let why = format!("it was killed, and ends when {side} answers");
        let _ = writeln!(io::stderr(), "platterfs: process {process} is left behind: {why}");
    });
    interrupt::check()?;
    let ending = match outcome.with_context(|| shown(&script.name).to_string())? {
        ProcessEnd::Exited(_) if side.is_stuck() => Err("left a process that cannot be killed".into()),
        ProcessEnd::Exited(status) => Ok(match status.code() {
            Some(code) => format!("exit {code}"),
            None => format!("signal {}", status.signal().unwrap_or_default()),
        }),
        stopped => Err(stopped.to_string().trim_start_matches("was ").into()),
    };
    let here = shown(&workdir.path()).to_string();
    let streams = captures.map(|capture| {
        let escaped = if ending.is_ok() { escape(&capture.take()) } else { String::new() };
        if escaped.contains(&here) { escaped.replace(&here, "$PWD") } else { escaped }
    });
    Ok(ScriptRun { ending, streams })
}

/// Keeps newlines and tabs, since they separate lines and words.
fn escape(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for part in bytes.split_inclusive(|byte| matches!(byte, b'\n' | b'\t')) {
        let _ = match part {
            [words @ .., end @ (b'\n' | b'\t')] => write!(text, "{}{}", Escaped(words), char::from(*end)),
            words => write!(text, "{}", Escaped(words)),
        };
    }
    text
}
