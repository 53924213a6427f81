//! `platterfs snapshot`.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::process::ExitCode;

use super::meter::ByteMeter;
use crate::fs::archive::snapshot::Replica;
use crate::fuse::control_socket::ControlClient;
use crate::text::shown;

/// Copy a mounted disk to an image, as of one moment
///
/// The image is sparse and clean, has all that was written before the call, and is yours alone. Programs that use the
/// mount see at most a pause.
#[derive(clap::Args)]
#[command(after_help = "Example:
  platterfs mount disk.img mnt
  platterfs snapshot mnt backup.img")]
pub struct SnapshotArgs {
    /// The mount point
    #[arg(value_name = "DIR", value_hint = clap::ValueHint::DirPath)]
    directory: PathBuf,
    /// The image to make
    file: PathBuf,
    /// Replace FILE if it exists
    #[arg(short, long)]
    force: bool,
    /// Show no progress
    #[arg(short, long)]
    quiet: bool,
}

pub fn run(args: SnapshotArgs) -> anyhow::Result<ExitCode> {
    let (client, meter) = (ControlClient::connect(&args.directory)?, ByteMeter::new(args.quiet));
    let mut replica = Replica::new(&args.file, args.force, &meter)?;
    let device = replica.file().metadata()?.dev();
    anyhow::ensure!(
        client.point.device != format!("{}:{}", libc::major(device), libc::minor(device)),
        "{}: it would lie on the disk that it is a copy of; put it outside {}",
        shown(&args.file),
        shown(&args.directory)
    );
    client.snapshot(&mut replica)?;
    replica.finish()?;
    Ok(ExitCode::SUCCESS)
}
