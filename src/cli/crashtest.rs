//! `platterfs crashtest`.

use std::process::ExitCode;

use super::trial::TrialArgs;
use crate::crashtest::crashtest;

/// Test whether a program's files survive a power cut at any moment
///
/// Each command runs through `sh -c` in the root of a fresh mount, with $OLDPWD naming the directory that you
/// are in. The run is recorded once. The check then runs on each distinct state that POSIX lets a cut leave,
/// during the run or just after it.
/// Exits 0 if every check passes, 1 if not, and 2 if it could not test, as when
/// the run changes nothing or the check fails both before and after it.
#[derive(clap::Args)]
#[command(after_help = "\
Example:
  platterfs crashtest --setup 'echo old >f' \\
    --run 'echo new >tmp && sync tmp && mv tmp f && sync . && echo saved' \\
    --check 'grep -qx new f || { grep -qx old f && ! grep -q saved \"$PLATTERFS_OUTPUT\"; }'")]
pub struct CrashtestArgs {
    #[command(flatten)]
    trial: TrialArgs,
}

pub fn run(args: CrashtestArgs) -> anyhow::Result<ExitCode> {
    args.trial.conduct(crashtest)
}
