//! `platterfs compare`.

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::{ArgGroup, value_parser};

use crate::trial::compare::{Script, Steps, Verdict, Work, compare, narrow};

/// Run scripts or random system calls on platterfs and on ext4, and show where they differ
///
/// Results, output and the final trees are compared, apart from what depends on layout or time. A difference
/// is shrunk to a few steps and printed as a command to run again. Exits 0 if there is no difference, 1 if
/// there is one, and 2 if it could not compare.
#[derive(clap::Args)]
#[command(group(ArgGroup::new("work").required(true)), after_help = "\
Examples:
  sudo platterfs compare tests/*.sh
  sudo platterfs compare --random 100000
  platterfs compare --random 5000 --subject /mnt/other --reference /var/tmp")]
pub struct CompareArgs {
    /// Shell scripts, each run in an empty directory; - reads one from standard input
    #[arg(value_name = "SCRIPT", group = "work")]
    scripts: Vec<PathBuf>,
    /// Make this many random system calls
    #[arg(long, value_name = "COUNT", group = "work", value_parser = value_parser!(u64).range(1..))]
    random: Option<u64>,
    /// The seed for --random [default: a new one, which is printed]
    #[arg(long, value_name = "N", conflicts_with_all = ["scripts", "replay"])]
    seed: Option<u64>,
    /// Make the calls that an earlier --random printed; - reads them from standard input
    #[arg(long, value_name = "FILE", group = "work")]
    replay: Option<PathBuf>,
    /// Test the file system that holds DIR, instead of a fresh platterfs
    #[arg(long, value_name = "DIR")]
    subject: Option<PathBuf>,
    /// Compare with the file system that holds DIR, instead of a fresh ext4, which only root can mount
    #[arg(long, value_name = "DIR")]
    reference: Option<PathBuf>,
    /// Compare only these, such as contents,size,stdout; with --random or --replay, make only these calls
    #[arg(long, value_name = "WHAT,...", value_delimiter = ',')]
    only: Vec<String>,
    /// Leave these out, such as times,links,xattrs, or calls such as symlink
    #[arg(long, value_name = "WHAT,...", value_delimiter = ',')]
    ignore: Vec<String>,
    /// How long one run of a script may take
    #[arg(long, value_name = "TIME", default_value = "10m", value_parser = super::parse_timeout)]
    #[arg(conflicts_with_all = ["random", "replay"])]
    timeout: Duration,
}

pub fn run(args: CompareArgs) -> anyhow::Result<ExitCode> {
    narrow(&args.only, &args.ignore, args.scripts.is_empty())?;
    let work = if let Some(count) = args.random {
        Work::Random { count, seed: args.seed.unwrap_or_else(|| fastrand::u32(..).into()) }
    } else if let Some(path) = &args.replay {
        Work::Replay(Steps::read(path)?)
    } else {
        let scripts = args.scripts.iter().map(|path| Script::read(path)).collect::<anyhow::Result<_>>()?;
        Work::Scripts { scripts, limit: args.timeout }
    };
    Ok(match compare(&work, args.subject.as_deref(), args.reference.as_deref())? {
        Verdict::Same => ExitCode::SUCCESS,
        Verdict::Different => ExitCode::FAILURE,
    })
}
