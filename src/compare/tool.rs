//! Runs the programs that make, mount and clear file systems.

use std::io::{Read, Seek};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rustix::process::Pid;

use super::patience;
use crate::text::Escaped;

const QUOTED_LINES: usize = 3;

/// Runs `command` for up to `limit`. A failure is one line that quotes what it said.
pub fn run(command: &mut Command, limit: Duration) -> Result<()> {
    let name = Escaped(command.get_program().as_encoded_bytes()).to_string();
    // In a process group of its own, Ctrl-C cannot stop it halfway through a mount.
    command.process_group(0).stdin(Stdio::null());
    let [errors, output] = [patience::mailbox()?, patience::mailbox()?];
    let child = command.stderr(errors.try_clone()?).stdout(output.try_clone()?).spawn();
    let mut child = child.with_context(|| format!("cannot run {name}"))?;
    let status = patience::wait(Pid::from_child(&child), limit, || child.try_wait())?;
    let mut said = Vec::new();
    for mut stream in [errors, output] {
        stream.rewind()?;
        stream.read_to_end(&mut said)?;
    }
    let lines = said.split(|&byte| byte == b'\n').filter(|line| !line.is_empty()).take(QUOTED_LINES);
    let quoted: Vec<_> = lines.map(|line| Escaped(line.trim_ascii()).to_string()).collect();
    ensure!(status.success(), "{} ({status})", quoted.join("; "));
    Ok(())
}
