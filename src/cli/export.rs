//! `platterfs export`.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::ExitCode;

use super::meter::ByteMeter;
use super::span::SpanArgs;
use super::{WrongUsage, disk_location};
use crate::fs::archive::Export;
use crate::fs::attach::Location;

/// Copy a disk's files to a tar or a directory, without mounting it
///
/// Nothing is written to the disk. From a damaged one it saves all that can be read, names the rest, and exits 1.
#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("target").required(true), after_help = "Examples:
  platterfs export disk.img -o files.tar
  platterfs export disk.img /home/ann --to ann")]
pub struct ExportArgs {
    /// An image's path, tcp://HOST:PORT or nbd://HOST:PORT[/EXPORT]
    #[arg(value_parser = disk_location(), value_hint = clap::ValueHint::FilePath)]
    disk: Location,
    /// The directory or the file to copy, from the disk's root
    #[arg(default_value = "/")]
    path: OsString,
    /// Write a tar, compressed if FILE ends in .gz or .zst; - is standard output
    #[arg(short, long, value_name = "FILE", group = "target")]
    output: Option<PathBuf>,
    /// Make this directory, and put the files in it
    #[arg(long, value_name = "DIR", group = "target", value_hint = clap::ValueHint::DirPath)]
    to: Option<PathBuf>,
    #[command(flatten)]
    span: SpanArgs,
    /// Show no progress
    #[arg(short, long)]
    quiet: bool,
}

pub fn run(args: ExportArgs) -> anyhow::Result<ExitCode> {
    let file = args.output.filter(|file| file.as_os_str() != "-");
    if file.is_none() && args.to.is_none() && io::stdout().is_terminal() {
        return Err(WrongUsage("a tar is not for a terminal; redirect it, or give -o a file".into()).into());
    }
    let meter = ByteMeter::new(args.quiet);
    let export = Export::open(&args.disk, &args.span.drive_options(), args.path.as_bytes(), &meter)?;
    match (args.to, file) {
        (Some(directory), _) => export.into_directory(&directory)?,
        (None, Some(file)) => export.into_file(&file)?,
        // `Stdout` would search the tar for the ends of lines.
        (None, None) => export.into_stream(&mut File::from(io::stdout().as_fd().try_clone_to_owned()?))?,
    }
    Ok(ExitCode::SUCCESS)
}
