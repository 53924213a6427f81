//! `platterfs fault`.

use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, ensure};

use super::explain::without_dots;
use crate::disk::{Fault, FaultKind, Place, When};
use crate::fs::fault_patterns::FilePattern;
use crate::fuse::control_socket::{ControlClient, FaultRequest};

/// Make a mounted disk fail, lie, crawl or stall
///
/// Only the mount's owner and root may. A fault strikes requests to the disk, so what a cache answers escapes it.
#[derive(clap::Args)]
#[command(
    disable_help_subcommand = true,
    after_help = "Example:
  platterfs fault mnt add write-error --file mnt/notes.txt --once"
)]
pub struct FaultArgs {
    /// The mount point, or the address of a `disk serve` on this machine
    #[arg(value_name = "DIR", value_hint = clap::ValueHint::DirPath)]
    directory: PathBuf,
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    Add(Add),
    /// Show each fault, and how often it has fired
    #[command(after_help = "Example:\n  platterfs fault mnt list")]
    List {
        /// Print a JSON array
        #[arg(long)]
        json: bool,
    },
    /// Remove every fault, and let stalled requests go on
    #[command(after_help = "Example:\n  platterfs fault mnt clear")]
    Clear,
}

/// Add a fault; by default it strikes every request, on the whole disk
#[derive(clap::Args)]
#[command(after_help = "Examples:
  platterfs fault mnt add stall
  platterfs fault mnt add slow=50ms --file mnt/database
  platterfs fault mnt add write-error --file '*.wal'
  platterfs fault mnt add read-error --sectors 2048-4095 --probability 0.1 --seed 7")]
struct Add {
    /// read-error, write-error, flush-error, corrupt-read, corrupt-write, lying-flush, slow[=TIME] or stall
    kind: FaultKind,
    /// Strike only these sectors, numbered from 0 across the disk
    #[arg(long, alias = "sector", value_name = "FIRST[-LAST]", value_parser = parse_sectors, conflicts_with = "file")]
    sectors: Option<Range<u64>>,
    /// Strike only this file's contents: a path into the mount, or from its root. A pattern such as '*.wal' also
    /// strikes files that get a matching name later
    #[arg(long, value_name = "PATH")]
    file: Option<PathBuf>,
    /// Corrupt file data beneath platterfs's own checksums, which then catch it. Without this it reaches the program
    #[arg(long)]
    below_checksums: bool,
    /// Strike no more than once
    #[arg(long)]
    once: bool,
    /// Spare this many requests first
    #[arg(long, value_name = "N", default_value_t = 0)]
    after: u64,
    /// Strike with this chance, from 0 to 1
    #[arg(long, value_name = "P", value_parser = parse_probability)]
    probability: Option<f64>,
    /// Decides which requests the chance falls on
    #[arg(long, value_name = "N", default_value_t = 0, requires = "probability")]
    seed: u64,
}

pub fn run(args: FaultArgs) -> anyhow::Result<ExitCode> {
    let (client, mut output) = (ControlClient::connect_to_drive(&args.directory)?, io::stdout());
    match args.action {
        Action::Add(Add { kind, sectors, file, below_checksums, once, after, probability, seed }) => {
            let when = When { after, once, probability, seed };
            let mount_names = [std::path::absolute(&args.directory)?, client.point.directory.clone()];
            let pattern = file.as_ref().and_then(|path| as_pattern(path, &mount_names));
            let place = sectors.map(Place::Sectors).or(pattern).unwrap_or_default();
            let fault = Fault { kind, place, when, below_checksums };
            let file = file.map(|path| within_mount(&path, &mount_names).into_os_string().into_vec());
            client.faults(FaultRequest::Add { fault, file })?;
            super::hints::on_fault(kind).print();
        }
        Action::List { json: true } => {
            writeln!(output, "{}", serde_json::to_string_pretty(&client.faults(FaultRequest::List)?)?)?
        }
        Action::List { json: false } => {
            client.faults(FaultRequest::List)?.iter().try_for_each(|status| writeln!(output, "{status}"))?
        }
        Action::Clear => drop(client.faults(FaultRequest::Clear)?),
    }
    Ok(ExitCode::SUCCESS)
}

/// What `path` means if no file has that very name. Without a slash it matches in every directory.
fn as_pattern(path: &Path, mount_names: &[PathBuf]) -> Option<Place> {
    let has_slash = path.as_os_str().as_bytes().contains(&b'/');
    let path = if has_slash { without_dots(&within_mount(path, mount_names)) } else { path.into() };
    path.to_str().filter(|text| FilePattern::has_wildcards(text)).map(|text| Place::Pattern(text.into()))
}

/// The part of `path` inside the mount, or all of it if it leads elsewhere. It goes by the names alone,
/// because the mount may be stalled.
fn within_mount(path: &Path, mount_names: &[PathBuf]) -> PathBuf {
    let whole = without_dots(&std::path::absolute(path).unwrap_or_default());
    let inside = mount_names.iter().find_map(|mount| whole.strip_prefix(without_dots(mount)).ok());
    Path::new("/").join(inside.unwrap_or(path))
}

fn parse_sectors(text: &str) -> anyhow::Result<Range<u64>> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    let range = || Some(first.parse().ok()?..last.parse::<u64>().ok()?.checked_add(1)?);
    let range = range().context("give a sector's number, or two with a dash between them")?;
    ensure!(!range.is_empty(), "the range ends before it begins");
    Ok(range)
}

fn parse_probability(text: &str) -> anyhow::Result<f64> {
    text.parse().ok().filter(|chance| (0.0..=1.0).contains(chance)).context("give a number between 0 and 1")
}
