//! `platterfs stats`.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use indicatif::HumanCount;

use super::hints;
use crate::fs::stats::Figures;
use crate::fuse::control_socket::{ControlClient, Stats};
use crate::proc;

/// Show what a mount has asked of its disk and its cache
///
/// The figures count from the mount, or from the last --reset. A change reaches the disk when it is
/// synced or committed, and what the kernel answers from its own cache is not counted at all.
#[derive(clap::Args)]
#[command(after_help = "Example, to see what one command costs:
  platterfs stats mnt --reset >/dev/null
  cp notes.txt mnt && sync mnt/notes.txt
  platterfs stats mnt")]
pub struct StatsArgs {
    /// The mount point
    #[arg(value_name = "DIR", value_hint = clap::ValueHint::DirPath)]
    directory: PathBuf,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// After printing, count from zero again
    #[arg(long)]
    reset: bool,
}

pub fn run(args: StatsArgs) -> anyhow::Result<ExitCode> {
    let Stats { figures, caveats } = ControlClient::connect(&args.directory)?.stats(args.reset)?;
    let notes = hints::on_stats(caveats, &args.directory);
    let text = if args.json { serde_json::to_string_pretty(&figures)? } else { table(&figures) };
    writeln!(io::stdout(), "{text}")?;
    // `stats --reset >/dev/null` shows no figure that a note could explain.
    if !std::fs::read_link(proc::path_of(&io::stdout())).is_ok_and(|output| output == *"/dev/null") {
        notes.print();
    }
    Ok(ExitCode::SUCCESS)
}

fn table(stats: &Figures) -> String {
    let &Figures { disk, cache_hits, cache_misses, journal_commits } = stats;
    let count = |number| HumanCount(number).to_string();
    let rows = [
        ("reads", count(disk.reads)),
        ("writes", count(disk.writes)),
        ("flushes", count(disk.flushes)),
        ("bytes read", count(disk.bytes_read)),
        ("bytes written", count(disk.bytes_written)),
        ("seeks", count(disk.seeks)),
        ("cylinders travelled", count(disk.cylinders_travelled)),
        ("disk seconds", format!("{:.6}", disk.disk_seconds)),
        ("cache hits", count(cache_hits)),
        ("cache misses", count(cache_misses)),
        ("cache hit rate", stats.hit_rate()),
        ("journal commits", count(journal_commits)),
    ];
    rows.map(|(name, value)| format!("{name:<20}{value:>16}")).join("\n")
}
