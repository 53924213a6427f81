//! `platterfs scrub`: what `fsck` does for file data, on a mounted disk. Its exit codes are fsck's.

use std::io::{self, Write};
use std::ops::Range;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;
use indicatif::HumanBytes;

use super::fsck::{CLEAN, DAMAGE_LEFT, REPAIRED};
use super::observe::Observation;
use crate::fs::Scrubbed;
use crate::text::{Escaped, counted, shown};
use crate::trial::harness::progress;

/// Check all file data of a mounted disk against its checksums
///
/// A flipped bit is corrected, as any read would correct it. Other damage is named.
/// Exits 0 if the data is sound, 1 if it was repaired, 4 if damage is left, and 8 if it could not be checked.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  platterfs scrub mnt")]
pub struct ScrubArgs {
    /// The mount point
    #[arg(value_name = "DIR", value_hint = clap::ValueHint::DirPath)]
    directory: PathBuf,
    /// Record damaged blocks as lost. They still give EIO, but later checks are clean
    #[arg(short = 'y')]
    records_losses: bool,
}

pub fn run(ScrubArgs { directory, records_losses }: ScrubArgs) -> anyhow::Result<ExitCode> {
    let (observation, bar) =
        (Observation::open(&directory)?.0, progress::bar(0, "checking {wide_bar} {binary_bytes}"));
    let (mut repaired, mut left) = (0, 0);
    let hear = |path: &[u8], news, total_bytes| {
        let bytes = |range: Range<u64>| format!("its bytes {} to {}", range.start, range.end - 1);
        let (line, is_repaired) = match news {
            Scrubbed::Progress(read_bytes) => {
                bar.set_length(total_bytes);
                return bar.inc(read_bytes);
            }
            Scrubbed::Corrected(offset) => {
                (format!("a bit had flipped in its byte {offset}; corrected"), true)
            }
            Scrubbed::Flipped(offset) => {
                (format!("a bit has flipped in its byte {offset}, and cannot be written back"), false)
            }
            Scrubbed::Damaged(range) => {
                let remedy = if records_losses { "recorded as lost" } else { "-y would record them as lost" };
                (format!("{} do not match their checksums; {remedy}", bytes(range)), records_losses)
            }
            Scrubbed::Unreadable(range) => (format!("{} cannot be read", bytes(range)), false),
            Scrubbed::Failed(why) => (why, false),
        };
        *(if is_repaired { &mut repaired } else { &mut left }) += 1;
        // A closed pipe must not stop a repair halfway.
        bar.suspend(|| writeln!(io::stdout(), "{}: {line}", Escaped(path)).ok());
    };
    let outcome = observation.scrub(records_losses, hear);
    let read = HumanBytes(bar.position());
    bar.finish_and_clear();
    let has_sums = outcome.with_context(|| shown(&directory).to_string())?;
    let (verdict, code) = match (repaired, left) {
        (0, 0) => ("clean".into(), CLEAN),
        (_, 0) => (format!("{} repaired", counted(repaired, "problem")), REPAIRED),
        _ => (format!("{} left", counted(left, "problem")), DAMAGE_LEFT),
    };
    let caveat = if has_sums { "" } else { "; the disk has no checksums, so only bad sectors would show" };
    writeln!(io::stdout(), "{}: {verdict} ({read} read{caveat})", shown(&directory)).ok();
    Ok(ExitCode::from(code))
}
