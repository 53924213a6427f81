//! `platterfs mkfs`.

use std::io::{self, IsTerminal, Write};
use std::process::ExitCode;
use std::time::{Duration, SystemTime};

use indicatif::HumanBytes;
use uuid::Uuid;

use super::meter::ByteMeter;
use super::span::SpanArgs;
use super::{WrongUsage, disk_location};
use crate::fs::archive::{self, Recipe, Source};
use crate::fs::attach::{Location, Shape};
use crate::text::shown;
use crate::units::invalid;

/// Make a file system on a disk, empty or from a tree of files
///
/// An image that does not exist is made, as a sparse file of 1 GiB unless a size or a geometry is given.
/// One that exists keeps its size: `resize` grows it. The root directory belongs to whoever runs this.
///
/// With --from and no size, the image fits its contents. With --uuid and SOURCE_DATE_EPOCH, the same files give the
/// same bytes.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  platterfs mkfs disk.img --size 1G
  platterfs mkfs site.img --from site.tar.gz --owner 0:0
  platterfs mkfs tiny.img --cylinders 16 --sectors 64 --sector-size 256")]
pub struct MkfsArgs {
    /// An image's path, tcp://HOST:PORT or nbd://HOST:PORT[/EXPORT]
    #[arg(value_parser = disk_location(), value_hint = clap::ValueHint::FilePath)]
    disk: Location,
    /// Copy in the files of a directory, a tar (plain, gzip or zstd; - is standard input) or another disk
    #[arg(long, value_name = "SOURCE", value_parser = disk_location(), value_hint = clap::ValueHint::AnyPath)]
    from: Option<Location>,
    /// The owner and the group of every file
    #[arg(long, value_name = "UID:GID", value_parser = parse_owner)]
    owner: Option<(u32, u32)>,
    /// The disk's UUID, in place of a random one; the whole disk is zeroed first
    #[arg(long)]
    uuid: Option<Uuid>,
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
    #[command(flatten)]
    span: SpanArgs,
    /// Say nothing unless it fails
    #[arg(short, long)]
    quiet: bool,
}

pub fn run(args: MkfsArgs) -> anyhow::Result<ExitCode> {
    let MkfsArgs { disk, size: size_bytes, cylinders, sectors, sector_size: sector_bytes, .. } = args;
    let MkfsArgs { from, owner, uuid, no_checksums, force, quiet, span, .. } = args;
    if !quiet {
        super::logging::show_identifying();
    }
    let shape = Shape { size_bytes, cylinders, sectors, sector_bytes };
    let recipe = Recipe {
        shape,
        drive: span.drive_options(),
        force,
        owner,
        uuid,
        epoch: source_date_epoch()?,
        no_checksums,
    };
    let meter = ByteMeter::new(quiet);
    let layout = match from {
        Some(source) => archive::build(&disk, open(source)?, &recipe, &meter)?,
        None => archive::build_empty(&disk, &recipe, &meter)?,
    };
    drop(meter);
    if !quiet {
        let (geometry, block_bytes) = (layout.geometry(), layout.block_size().bytes());
        let size = HumanBytes(geometry.total_bytes());
        // The disk is formatted, so a closed standard output is no failure.
        writeln!(io::stdout(), "{disk}: {size}, {geometry}, in blocks of {block_bytes} bytes").ok();
    }
    Ok(ExitCode::SUCCESS)
}

fn open(source: Location) -> Result<Source<'static>, WrongUsage> {
    match source.path() {
        Some(path) if path.as_os_str() == "-" && io::stdin().is_terminal() => {
            Err(WrongUsage("`--from -` reads a tar from standard input, which is a terminal".into()))
        }
        Some(path) if path.as_os_str() == "-" => Ok(Source::Stream(Box::new(io::stdin()), "standard input")),
        _ => Ok(Source::At(source)),
    }
}

fn parse_owner(text: &str) -> io::Result<(u32, u32)> {
    let id = |text: &str| text.parse().ok().filter(|&id| id != u32::MAX);
    let ids = text.split_once(':').and_then(|(uid, gid)| id(uid).zip(id(gid)));
    ids.ok_or_else(|| invalid("write two numbers, as in 0:0"))
}

fn source_date_epoch() -> Result<Option<SystemTime>, WrongUsage> {
    let text = std::env::var_os("SOURCE_DATE_EPOCH").unwrap_or_default();
    if text.is_empty() {
        return Ok(None);
    }
    let seconds = text.to_str().and_then(|text| text.trim().parse().ok());
    let time = seconds.and_then(|seconds| SystemTime::UNIX_EPOCH.checked_add(Duration::from_secs(seconds)));
    let why = || format!("SOURCE_DATE_EPOCH is `{}`, and must be the seconds since 1970", shown(&text));
    time.map(Some).ok_or_else(|| WrongUsage(why()))
}
