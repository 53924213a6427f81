//! `platterfs stats`.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use super::hints;
use crate::fs::stats::Figures;
use crate::fuse::control_socket::{ControlClient, Stats};
use crate::proc;
use crate::view::report::units::count;

/// `explain` and `report` count otherwise, and students compare the three.
const SCOPE: &str = "\n(since the start or the last --reset; blocks read ahead are no misses)";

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
    /// The mount point, or the address of a `disk serve` on this machine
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
    let Stats { figures, caveats } = ControlClient::connect_to_drive(&args.directory)?.stats(args.reset)?;
    let notes = hints::on_stats(caveats, &args.directory);
    let text = if args.json { serde_json::to_string_pretty(&figures)? } else { table(&figures) + SCOPE };
    writeln!(io::stdout(), "{text}")?;
    // `stats --reset >/dev/null` shows no figure that a note could explain.
    if !std::fs::read_link(proc::path_of(&io::stdout())).is_ok_and(|output| output == *"/dev/null") {
        notes.print();
    }
    Ok(ExitCode::SUCCESS)
}

fn table(stats: &Figures) -> String {
    stats.named(count).map(|(name, value)| format!("{:<20}{value:>16}", name.replace('_', " "))).join("\n")
}
