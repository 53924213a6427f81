//! `platterfs faulttest`.

use std::process::ExitCode;

use super::trial::TrialArgs;
use crate::trial::faulttest::faulttest;

/// Test whether a program's files survive a call that fails
///
/// Each command runs through `sh -c` in the root of a fresh mount, with $OLDPWD naming the directory that you
/// are in. The run is made once cleanly, and then again for each call that could fail: with EIO or ENOSPC, once
/// or from then on. The check then sees the disk as after a restart and as after a power cut, with the run's
/// exit status in $PLATTERFS_STATUS.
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
    /// Also sweep bit rot and stale blocks through the files; $PLATTERFS_DAMAGE names the damaged one
    #[arg(long)]
    damage: bool,
}

pub fn run(args: FaulttestArgs) -> anyhow::Result<ExitCode> {
    args.trial.conduct("faulttest", |plan| faulttest(&plan, args.damage))
}
