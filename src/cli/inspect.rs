//! `platterfs inspect`.

use std::ffi::OsString;
use std::io::{self, BufWriter, Write};
use std::os::unix::ffi::OsStrExt;
use std::process::ExitCode;

use anyhow::Context;

use super::fsck::Meter;
use crate::attach::{self, Access, DriveOptions, Location};
use crate::format::BlockNo;
use crate::fsck;
use crate::inspect::{self, Failure, Style};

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
pub struct Args {
    /// An image's path, tcp://HOST:PORT or nbd://HOST:PORT[/EXPORT]
    #[arg(value_parser = super::disk_location())]
    disk: Location,
    #[command(subcommand)]
    view: View,
    /// Print one JSON object
    #[arg(long, global = true)]
    json: bool,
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

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let location = &args.disk;
    let attached = attach::open_damaged(location, Access::Observe, &DriveOptions::default())?;
    if attached.live {
        let warning = "it is in use, so changes that are not yet synced do not show";
        writeln!(io::stderr(), "platterfs: {location}: {warning}").ok();
    }
    let view = match &args.view {
        View::Super => inspect::View::Super,
        View::Tree => inspect::View::Tree,
        View::Inode { path } => inspect::View::Inode(path.as_bytes()),
        View::Journal => inspect::View::Journal,
        View::Map => inspect::View::Map,
        View::Block { number } => inspect::View::Block(BlockNo(*number)),
    };
    let style = if args.json { Style::Json } else { Style::Text };
    let (meter, mut out) = (Meter::new(), BufWriter::new(io::stdout().lock()));
    let progress = |work, done, total| meter.show(work, done, total);
    let shown = fsck::open(&*attached.disk, &progress).map_err(Failure::from).and_then(|volume| {
        let page = inspect::prepare(&volume, view, &progress)?;
        meter.clear();
        page.write(style, &mut out)?;
        Ok(out.flush()?)
    });
    match shown {
        Err(Failure::Output(error)) if error.kind() == io::ErrorKind::BrokenPipe => {}
        shown => shown.with_context(|| location.to_string())?,
    }
    Ok(ExitCode::SUCCESS)
}
