//! `platterfs faulttest`.

use std::process::ExitCode;

use super::trial::TrialArgs;
use crate::trial::faulttest::faulttest;

/// Test whether a program's files survive a read, write or fsync that fails
///
/// Each command runs through `sh -c` in the root of a fresh mount, with $OLDPWD naming the directory that you
/// are in. The run is made once cleanly, and then again for each call that could fail: with EIO from a read,
/// write or fsync, ENOSPC from a write, create or mkdir, or a short write. The check then sees the disk as after
/// a restart, with the run's exit status in $PLATTERFS_STATUS.
/// Exits 0 if every check passes, 1 if not, and 2 if it could not test, as when the clean run fails.
#[derive(clap::Args)]
#[command(after_help = "\
Example:
  platterfs faulttest --setup 'echo old >f' \\
    --run 'echo new >tmp && sync tmp && mv tmp f && sync .' \\
    --check 'grep -qx new f || { grep -qx old f && [ \"$PLATTERFS_STATUS\" != 0 ]; }'")]
pub struct FaulttestArgs {
    #[command(flatten)]
    trial: TrialArgs,
}

pub fn run(args: FaulttestArgs) -> anyhow::Result<ExitCode> {
    args.trial.conduct(faulttest)
}
