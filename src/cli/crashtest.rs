//! `platterfs crashtest`.

use std::process::ExitCode;

use super::trial::TrialArgs;
use crate::trial::crashtest::{CrashPromises, CrashRules, crashtest};
use crate::trial::rig::TrialPlan;
use crate::trial::rig::real::RealFs;
use crate::units::{choose, invalid, parse_size};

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
    /// Which states a cut can leave: all that posix allows, or only those that ext4 can
    #[arg(long, value_name = "posix|ext4", default_value = "posix", value_parser = parse_model)]
    model: CrashPromises,
    /// Use this real file system in place of a model, and cut its disk's writes; all but platterfs need root
    #[arg(long, value_name = "ext4|xfs|btrfs|platterfs", conflicts_with = "model", value_parser = parse_file_system)]
    fs: Option<RealFs>,
    /// A write is torn only at multiples of this many bytes [default: 512, or 4096 under a kernel's file system]
    #[arg(long, value_name = "N", value_parser = parse_unit)]
    atomic_bytes: Option<u64>,
}

fn parse_file_system(word: &str) -> std::io::Result<RealFs> {
    choose(word, &RealFs::NAMES, "not a file system that can be tested")
}

fn parse_model(word: &str) -> std::io::Result<CrashPromises> {
    choose(word, &[("posix", CrashPromises::Posix), ("ext4", CrashPromises::Ext4)], "not a model")
}

fn parse_unit(text: &str) -> std::io::Result<u64> {
    let bytes = parse_size(text)?;
    if (1..=1 << 20).contains(&bytes) {
        Ok(bytes)
    } else {
        Err(invalid("the unit must be from 1 byte to 1M"))
    }
}

pub fn run(args: CrashtestArgs) -> anyhow::Result<ExitCode> {
    let rules = CrashRules::new(args.model, args.atomic_bytes, args.fs);
    args.trial.conduct("crashtest", |plan| crashtest(&TrialPlan { file_system: args.fs, ..plan }, rules))
}
