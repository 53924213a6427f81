//! `platterfs crashtest`.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::ensure;
use clap::value_parser;

use crate::crashtest::{Test, crashtest};

/// Test whether a program's files survive a power cut at any moment
///
/// Each command runs through `sh -c` in the root of a fresh mount, with $OLDPWD naming the directory that you
/// are in. The run is recorded once. The check then runs on each distinct state that POSIX lets a cut leave,
/// during the run or just after it. Only fsync and its kin make things durable: `sync` without a file never
/// reaches a FUSE mount. Exits 0 if every check passes, 1 if not, and 2 if it could not test, as when
/// the run changes nothing or the check fails both before and after it.
#[derive(clap::Args)]
#[command(after_help = "\
Example:
  platterfs crashtest --setup 'echo old >f' \\
    --run 'echo new >tmp && sync tmp && mv tmp f && sync . && echo saved' \\
    --check 'grep -qx new f || { grep -qx old f && ! grep -q saved \"$PLATTERFS_OUTPUT\"; }'")]
pub struct CrashtestArgs {
    /// Makes the files to start from, which are then durable
    #[arg(long, value_name = "CMD")]
    setup: Option<OsString>,
    /// The program to test; what it leaves running is killed
    #[arg(long, value_name = "CMD")]
    run: OsString,
    /// Exits 0 if the files are acceptable; $PLATTERFS_OUTPUT names a file of the run's standard output so far
    #[arg(long, value_name = "CMD")]
    check: OsString,
    /// Check a sample of this many states when there are more
    #[arg(long, value_name = "COUNT", default_value_t = 300, value_parser = value_parser!(u32).range(2..=1_000_000))]
    max_states: u32,
    /// The seed for the sample
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// How long each command may take
    #[arg(long, value_name = "TIME", default_value = "1m", value_parser = super::parse_timeout)]
    timeout: Duration,
}

/// A script that came through `"$(cat file)"` may bring a byte-order mark and CRLF line ends with it.
fn cleaned(option: &str, command: &OsString) -> anyhow::Result<OsString> {
    let bytes = command.as_bytes();
    let lines = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes).split(|&byte| byte == b'\n');
    let script = lines.map(|line| line.strip_suffix(b"\r").unwrap_or(line)).collect::<Vec<_>>().join(&b'\n');
    let is_blank = script.trim_ascii().is_empty();
    ensure!(
        !is_blank || option == "--setup",
        "{option} is empty, so there is nothing to test; give a command"
    );
    Ok(OsString::from_vec(script))
}

pub fn run(args: CrashtestArgs) -> anyhow::Result<ExitCode> {
    let setup = cleaned("--setup", &args.setup.unwrap_or_default())?;
    let test = Test {
        setup: Some(setup).filter(|setup| !setup.is_empty()),
        run: cleaned("--run", &args.run)?,
        check: cleaned("--check", &args.check)?,
        max_states: args.max_states as usize,
        seed: args.seed,
        time_limit: args.timeout,
    };
    Ok(if crashtest(&test)? { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
