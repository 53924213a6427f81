//! `platterfs inspect`.

use std::ffi::OsString;
use std::io::{self, BufWriter, Write};
use std::os::unix::ffi::OsStrExt;
use std::process::ExitCode;

use anyhow::Context;

use super::span::SpanArgs;
use super::{meter, warn};
use crate::fs::attach::{self, Location, OpenMode};
use crate::fs::format::BlockNo;
use crate::fs::fsck;
use crate::view::inspect::{InspectError, Map, Page, Style, block, file, overview};

/// Look inside a disk without changing it
///
/// It works on a damaged disk, and shows it as it would be once its journal is replayed.
#[derive(clap::Args)]
#[command(
    subcommand_value_name = "VIEW",
    subcommand_help_heading = "Views",
    disable_help_subcommand = true,
    after_help = "Example:\n  platterfs inspect disk.img inode /notes.txt"
)]
pub struct InspectArgs {
    /// An image's path, tcp://HOST:PORT or nbd://HOST:PORT[/EXPORT]
    #[arg(value_parser = super::disk_location())]
    disk: Location,
    #[command(subcommand)]
    view: View,
    /// Print one JSON object
    #[arg(long, global = true)]
    json: bool,
    #[command(flatten)]
    span: SpanArgs,
}

#[derive(clap::Subcommand)]
enum View {
    /// The superblock, its backups, and where the fixed parts lie
    #[command(after_help = "Example:\n  platterfs inspect disk.img super --json")]
    Super,
    /// Every name, with its inode
    #[command(after_help = "Example:\n  platterfs inspect disk.img tree")]
    Tree,
    /// One file's inode, and its extents as cylinders and sectors
    #[command(after_help = "Example:\n  platterfs inspect disk.img inode /notes.txt")]
    Inode {
        /// A path from the disk's root, or # and an inode number
        path: OsString,
    },
    /// The records that await replay
    #[command(after_help = "Example:\n  platterfs inspect disk.img journal")]
    Journal,
    /// What lies where on the disk
    #[command(after_help = "Example:\n  platterfs inspect disk.img map")]
    Map,
    /// One block, decoded, with its owner
    #[command(after_help = "Example:\n  platterfs inspect disk.img block 0")]
    Block {
        #[arg(value_name = "N")]
        number: u64,
    },
}

pub fn run(args: InspectArgs) -> anyhow::Result<ExitCode> {
    let location = &args.disk;
    let attached = attach::open_damaged(location, OpenMode::Observe, &args.span.drive_options())?;
    if attached.live {
        warn(format_args!("{location}: it is in use, so changes that are not yet synced do not show"));
    }
    let style = if args.json { Style::Json } else { Style::Text };
    let ((bar, progress), mut out) = (meter::new(), BufWriter::new(io::stdout().lock()));
    let mut show = || -> Result<(), InspectError> {
        let volume = fsck::open(&*attached.disk, &progress)?;
        let page = match &args.view {
            View::Super => Page::Sheet(overview::superblock(&volume)?),
            View::Journal => Page::Sheet(overview::journal(&volume)),
            View::Inode { path } => Page::Sheet(file::describe(&volume, path.as_bytes())?),
            View::Block { number } => Page::Sheet(block::describe(&volume, BlockNo(*number), &progress)?),
            View::Map => Page::Map(Map::draw(&volume, &progress)?),
            View::Tree => Page::Tree(&volume),
        };
        bar.finish_and_clear();
        page.write(style, &mut out)?;
        Ok(out.flush()?)
    };
    match show() {
        Err(InspectError::Output(error)) if error.kind() == io::ErrorKind::BrokenPipe => {}
        shown => shown.with_context(|| location.to_string())?,
    }
    Ok(ExitCode::SUCCESS)
}
