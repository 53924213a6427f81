//! `platterfs checksum`.

use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::Context;

use super::span::SpanArgs;
use super::{disk_location, meter};
use crate::fs::attach::{self, Location, OpenMode};
use crate::fs::scrub;

/// Give the file data of an unmounted disk its checksums
///
/// A new disk has them already. The data is taken as it is now. After a power cut, run this again.
/// Programs that do not know these checksums refuse the disk from then on.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  platterfs checksum old.img")]
pub struct ChecksumArgs {
    /// An image's path, tcp://HOST:PORT or nbd://HOST:PORT[/EXPORT]
    #[arg(value_parser = disk_location(), value_hint = clap::ValueHint::FilePath)]
    disk: Location,
    #[command(flatten)]
    span: SpanArgs,
}

pub fn run(ChecksumArgs { disk, span }: ChecksumArgs) -> anyhow::Result<ExitCode> {
    let attached = attach::open(&disk, OpenMode::ReadWrite, &span.drive_options())?;
    let (bar, progress) = meter::new();
    scrub::add_sums(&attached.disk, &progress).context(disk.to_string())?;
    bar.finish_and_clear();
    // The work is done, so a closed standard output is no failure.
    writeln!(io::stdout(), "{disk}: its file data has checksums").ok();
    Ok(ExitCode::SUCCESS)
}
