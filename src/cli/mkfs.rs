//! `platterfs mkfs`.

use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::Context;
use indicatif::HumanBytes;
use nix::unistd::{getegid, geteuid};

use super::disk_location;
use crate::fs::attach::{self, DriveOptions, Location, Shape};
use crate::fs::{self, Format};

/// Make an empty file system on a disk
///
/// An image that does not exist is made, as a sparse file of 1 GiB unless a size or a geometry is given.
/// One that exists keeps its size: `resize` grows it. The root directory belongs to whoever runs this.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  platterfs mkfs disk.img --size 1G
  platterfs mkfs tiny.img --cylinders 16 --sectors 64 --sector-size 256")]
pub struct MkfsArgs {
    /// An image's path, tcp://HOST:PORT or nbd://HOST:PORT[/EXPORT]
    #[arg(value_parser = disk_location(), value_hint = clap::ValueHint::FilePath)]
    disk: Location,
    /// The disk's size, from 256K on; K, M, G and T are powers of 1,024
    #[arg(long, value_parser = crate::units::parse_size)]
    size: Option<u64>,
    /// The number of cylinders
    #[arg(long, value_name = "N")]
    cylinders: Option<u32>,
    /// The number of sectors in a cylinder
    #[arg(long, value_name = "N")]
    sectors: Option<u32>,
    /// The bytes in a sector: 256, 512 (the default) or 4096
    #[arg(long, value_name = "N")]
    sector_size: Option<u32>,
    /// Give file data no checksums, as on ext4
    #[arg(long)]
    no_checksums: bool,
    /// Format a disk that holds data, and lose that data
    #[arg(short, long, short_alias = 'F')]
    force: bool,
    /// Say nothing unless it fails
    #[arg(short, long)]
    quiet: bool,
}

pub fn run(args: MkfsArgs) -> anyhow::Result<ExitCode> {
    let MkfsArgs {
        disk,
        size: size_bytes,
        cylinders,
        sectors,
        sector_size: sector_bytes,
        no_checksums,
        force,
        quiet,
    } = args;
    let shape = Shape { size_bytes, cylinders, sectors, sector_bytes };
    let attached = attach::create(&disk, &shape, force, &DriveOptions::default())?;
    let format =
        Format { has_sums: !no_checksums, ..Format::owned_by(geteuid().as_raw(), getegid().as_raw()) };
    let layout = fs::format(attached.disk.clone(), &format).context(disk.to_string())?.layout;
    if !quiet {
        let (geometry, block_bytes) = (layout.geometry(), layout.block_size().bytes());
        let size = HumanBytes(geometry.total_bytes());
        // The disk is formatted, so a closed standard output is no failure.
        writeln!(io::stdout(), "{disk}: {size}, {geometry}, in blocks of {block_bytes} bytes").ok();
    }
    Ok(ExitCode::SUCCESS)
}
