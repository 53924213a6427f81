//! `platterfs crashtest`.

use std::process::ExitCode;

use super::trial::TrialArgs;
use crate::trial::crashtest::{CrashPromises, CrashRules, crashtest};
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
    /// A write is torn only at multiples of this many bytes
    #[arg(long, value_name = "N", default_value_t = CrashRules::default().atomic_bytes, value_parser = parse_unit)]
    atomic_bytes: u64,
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
    let rules = CrashRules { model: args.model, atomic_bytes: args.atomic_bytes };
    args.trial.conduct(|plan| crashtest(plan, rules))
}
