//! `platterfs resize`.

use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::Context;
use indicatif::HumanBytes;

use super::span::SpanArgs;
use super::{disk_location, meter};
use crate::fs::attach::{self, Location};
use crate::fs::format::Layout;
use crate::fs::resize::{self, Growth};

/// A journal that is this many times shorter than a new disk's is worth a note.
const SHORT_JOURNAL_RATIO: u64 = 4;

/// Grow an unmounted file system
///
/// An image file is extended. A device or a server's disk must have grown already.
/// A power cut leaves the old size or the new. A file system cannot shrink.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  platterfs resize disk.img --size 200G
  platterfs resize /dev/vg/disk")]
pub struct ResizeArgs {
    /// An image's path, tcp://HOST:PORT or nbd://HOST:PORT[/EXPORT]
    #[arg(value_parser = disk_location(), value_hint = clap::ValueHint::FilePath)]
    disk: Location,
    /// The new size, by default all that the disk has; K, M, G and T are powers of 1,024
    #[arg(long, value_parser = crate::units::parse_size)]
    size: Option<u64>,
    /// Say nothing unless it fails
    #[arg(short, long)]
    quiet: bool,
    #[command(flatten)]
    span: SpanArgs,
}

pub fn run(ResizeArgs { disk, size, quiet, span }: ResizeArgs) -> anyhow::Result<ExitCode> {
    let attached = attach::open_to_grow(&disk, size, &span.drive_options())?;
    let (bar, progress) = meter::new();
    if quiet {
        bar.set_draw_target(indicatif::ProgressDrawTarget::hidden());
    }
    let growth = resize::grow(&*attached.disk, &progress).context(disk.to_string())?;
    bar.finish_and_clear();
    if !quiet {
        // The disk has grown, so a closed standard output is no failure.
        writeln!(io::stdout(), "{disk}: {}", describe(&growth)).ok();
    }
    Ok(ExitCode::SUCCESS)
}

fn describe(Growth { before, after }: &Growth) -> String {
    let size = |layout: &Layout| HumanBytes(layout.geometry().total_bytes());
    if before == after {
        return format!("it has {} already; nothing was changed", size(after));
    }
    let grown = format!("grown from {} to {}, {}", size(before), size(after), after.geometry());
    let journal_bytes = |layout: &Layout| layout.journal_blocks() * layout.block_size() as u64;
    match Layout::choose(after.geometry()) {
        Some(fresh)
            if fresh.block_size() != after.block_size()
                || journal_bytes(&fresh) >= SHORT_JOURNAL_RATIO * journal_bytes(after) =>
        {
            let parts = |layout: &Layout| {
                let (journal, block_bytes) = (HumanBytes(journal_bytes(layout)), layout.block_size().bytes());
                format!("a journal of {journal} and blocks of {block_bytes} bytes")
            };
            let (kept, usual) = (parts(after), parts(&fresh));
            format!(
                "{grown}\nIt keeps {kept}. A new disk would have {usual}, and be faster under heavy load."
            )
        }
        _ => grown,
    }
}
