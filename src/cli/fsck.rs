//! `platterfs fsck`.

use std::io::{self, Write};
use std::process::ExitCode;

use crate::attach::{self, Access, DriveOptions, Location};
use crate::fsck;

/// Check a file system
#[derive(clap::Args)]
pub struct Args {
    disk: Location,
    /// Change nothing
    #[arg(short = 'n')]
    no: bool,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let attached = attach::open_damaged(&args.disk, Access::Observe, &DriveOptions::default())?;
    let problems = fsck::check(&*attached.disk)?;
    for problem in &problems {
        writeln!(io::stdout(), "{problem}").ok();
    }
    Ok(ExitCode::from(if problems.is_empty() { 0 } else { 4 }))
}
