//! Runs the programs that make, mount and clear file systems.

use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

use crate::text::Escaped;

const QUOTED_LINES: usize = 3;

/// Runs `command` to its end. A failure is one line that quotes what it said.
pub fn run(command: &mut Command) -> Result<()> {
    let name = Escaped(command.get_program().as_encoded_bytes()).to_string();
    // In a process group of its own, Ctrl-C cannot stop it halfway through a mount.
    let output = command
        .process_group(0)
        .stdin(Stdio::null())
        .output()
        .with_context(|| format!("cannot run {name}"))?;
    let said = [output.stderr, output.stdout].concat();
    let lines = said.split(|&byte| byte == b'\n').filter(|line| !line.is_empty()).take(QUOTED_LINES);
    let quoted: Vec<_> = lines.map(|line| Escaped(line.trim_ascii()).to_string()).collect();
    ensure!(output.status.success(), "{} ({})", quoted.join("; "), output.status);
    Ok(())
}
