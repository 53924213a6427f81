//! Runs a script once, in a folder on one side. Its process group is killed when it ends.

use std::fmt::Write;
use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use rustix::process::{WaitId, WaitIdOptions, waitid};

use super::confine::confine;
use super::group::ProcessGroup;
use super::source::Script;
use crate::compare::folder::Folder;
use crate::compare::{interrupt, shown};
use crate::text::Escaped;

const OUTPUT_LIMIT_BYTES: u64 = 64 << 20;
const POLL: Duration = Duration::from_millis(2);

#[derive(Clone, Copy)]
pub struct Conditions<'a> {
    /// Holds the script's copy and its output.
    pub scratch: &'a Path,
    pub limit: Duration,
    pub confined: bool,
}

pub struct Run {
    /// `Err` says why it had to be stopped.
    pub ending: Result<String, String>,
    /// Standard output and standard error, escaped, with the folder's path as `$PWD`.
    pub streams: [String; 2],
}

impl Run {
    /// Whether the shell says that it could not find or start a command.
    pub fn could_not_start(&self) -> bool {
        matches!(self.ending.as_deref(), Ok("exit 126" | "exit 127"))
    }
}

pub fn run(script: &Script, folder: &Folder<'_>, conditions: Conditions<'_>) -> Result<Run> {
    let Conditions { scratch, limit, confined } = conditions;
    let captures = ["stdout", "stderr"].map(|name| scratch.join(name));
    let mut command = script.command(scratch)?;
    command.current_dir(folder.path()).env("PWD", folder.path()).process_group(0);
    command.stdin(Stdio::null()).stdout(capture(&captures[0])?).stderr(capture(&captures[1])?);
    let temporary = confined.then(|| tempfile::tempdir_in(scratch)).transpose()?;
    if let Some(temporary) = &temporary {
        confine(command.env("TMPDIR", temporary.path()), &folder.path(), temporary.path())?;
    }
    let child = command.spawn();
    let child = child
        .with_context(|| format!("{}: cannot run {}", shown(&script.name), shown(command.get_program())))?;
    let mut ending = wait(ProcessGroup { leader: child, side: folder.side() }, limit, &captures)?;
    if ending.is_ok() && folder.side().is_stuck() {
        ending = Err("left a process that cannot be killed".into());
    }
    let here = shown(&folder.path()).to_string();
    let text = |path| -> Result<String> {
        let escaped = escape(&if ending.is_ok() { fs::read(path)? } else { Vec::new() });
        Ok(if escaped.contains(&here) { escaped.replace(&here, "$PWD") } else { escaped })
    };
    let streams = [text(&captures[0])?, text(&captures[1])?];
    Ok(Run { ending, streams })
}

/// An empty file in append mode, so that a script may also write to it by name, as `/dev/stderr`.
fn capture(path: &Path) -> std::io::Result<File> {
    File::create(path)?;
    File::options().append(true).open(path)
}

/// Keeps newlines and tabs, since they part lines and words.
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

fn wait(
    group: ProcessGroup<'_>,
    limit: Duration,
    captures: &[std::path::PathBuf],
) -> Result<Result<String, String>> {
    let started = Instant::now();
    // The child is not reaped here, so that its id still names the group when that is killed.
    let options = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
    while started.elapsed() < limit {
        interrupt::check()?;
        let status = waitid(WaitId::Pid(group.id()), options)?;
        if captures
            .iter()
            .any(|path| path.metadata().is_ok_and(|metadata| metadata.len() > OUTPUT_LIMIT_BYTES))
        {
            return Ok(Err("printed more than the limit of 64 MiB".into()));
        }
        match status.map(|status| (status.exit_status(), status.terminating_signal())) {
            Some((Some(code), _)) => return Ok(Ok(format!("exit {code}"))),
            Some((_, signal)) => return Ok(Ok(format!("signal {}", signal.unwrap_or_default()))),
            None => std::thread::sleep(POLL),
        }
    }
    Ok(Err(format!("still running after {} (see --timeout)", humantime::format_duration(limit))))
}
