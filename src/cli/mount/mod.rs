//! `platterfs mount`: the command, and the daemon that it leaves behind.
//!
//! The command checks its arguments, forks in [`background`], and returns once the mount is usable. The daemon lives
//! by [`lifecycle`], and [`daemon`] is what it does for the control socket. With `-o remount` there is no new
//! daemon: [`remount`] changes the one that runs.
//!
//! Invariants:
//! - Wrong options and a wrong mount point are refused before the disk is opened.
//! - The disk is locked from before the kernel has the mount until after the last write.
//! - A client that waits for the mount's end hears of it only once the disk is unlocked.

mod background;
mod daemon;
mod lifecycle;
pub mod remount;
mod stalls;

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, bail};

use super::options::{OptionSet, Scope};
use super::{disk_location, hints, logging, shown, warn};
use crate::cli::heap;
use crate::fs::attach::Location;
use crate::fuse;
use crate::fuse::control_socket::{ControlClient, MountPoint};
use background::Forked;
use lifecycle::RunningMount;

/// Mount a disk on a directory
///
/// It returns once the mount is usable, and leaves a daemon that serves it until it is unmounted.
/// SIGINT and SIGTERM make the daemon unmount and write everything out.
#[derive(clap::Args)]
#[command(after_help = "Options for -o:
  ro, sync, discard, noatime, strictatime, nodiratime, allow_other, allow_root, suid, dev, noexec,
  nosymfollow, auto_unmount
                          as mount(8) and mount.fuse(8) describe them
  cache=SIZE              memory for blocks (default 64M)
  cache-policy=lru|clock  which block leaves a full cache (default lru)
  readahead=SIZE          the most that one miss reads; 0 for only what is needed
  commit=SECONDS          how long a change may wait to become durable (default 5)
  volatile                write nothing until it is fsynced or the cache is full
  nosyncfs                keep the host's `sync` from waiting for this mount
  writeback               let the kernel gather small writes; a full disk shows only later
  uid=USER, gid=GROUP     show every file as this owner's, and store nothing of it
  idmap                   allow idmapped mounts; needs allow_other
  remount                 change ro, sync, commit, discard and mount(8)'s flags (root only)
  seek-delay=TIME         the cost of crossing a cylinder; a bare number is microseconds
  profile=hdd             time requests as a 7,200 rpm drive would
  clock=real|virtual      wait that time out, or only add it up (default real)
  scheduler=NAME          fcfs, sstf, scan, look, cscan or clook (default clook)
  offset=BYTES, sizelimit=BYTES
                          where the disk lies in an image or a device that has partitions
  reconnect=SECONDS       how long a disk server may be unreachable (default 30)
  trace=FILE              record each disk request, for `platterfs report`
  log=FILE                write a line for each operation

Example:
  platterfs mount disk.img mnt -o seek-delay=20us,log=mount.log")]
pub struct MountArgs {
    /// An image's path, tcp://HOST:PORT or nbd://HOST:PORT[/EXPORT]
    #[arg(value_parser = disk_location(), value_hint = clap::ValueHint::FilePath)]
    disk: Location,
    /// The mount point, or /dev/fd/N for a /dev/fuse that is mounted already
    #[arg(value_name = "DIR", value_hint = clap::ValueHint::DirPath)]
    directory: PathBuf,
    /// Stay in the foreground until it is unmounted
    #[arg(short, long)]
    foreground: bool,
    /// Options, separated by commas
    #[arg(short, value_name = "OPTION,...", value_delimiter = ',')]
    options: Vec<String>,
    /// Pass over unknown options, as `mount -s` asks
    #[arg(long, hide = true)]
    sloppy: bool,
    /// mount(8) is the caller
    #[arg(long, hide = true)]
    helper: bool,
}

pub fn run(args: MountArgs) -> anyhow::Result<ExitCode> {
    heap::share_one_heap();
    if args.options.iter().any(|word| word.trim() == "remount") {
        remount::run(&args.directory, &args.options)?;
        return Ok(ExitCode::SUCCESS);
    }
    let scope = if args.sloppy { Scope::SloppyMount } else { Scope::Mount };
    let options = OptionSet::parse(&args.options, scope)?;
    if args.helper && is_mounted_under_other_name(&args.disk, &args.directory) {
        warn(format_args!("{}: {} is mounted there already", shown(&args.directory), args.disk));
        return Ok(ExitCode::SUCCESS);
    }
    if fuse::given_device(&args.directory).is_none() {
        prepare(&args.directory)?;
    }
    // The fork comes before the log and the disk are opened, while the process has one thread.
    let parent = match (!args.foreground).then(background::fork).transpose()? {
        Some(Forked::Parent(code)) => return Ok(code),
        Some(Forked::Daemon(parent)) => Some(parent),
        None => None,
    };
    logging::start(options.log.as_deref())?;
    let notes = [hints::on_mount_point(&args.directory), hints::on_drive(&args.options, &options)];
    let mount = RunningMount::start(&args.disk, &args.directory, &options)?;
    notes.into_iter().for_each(hints::Notes::print);
    if let Some(parent) = parent {
        parent.release(options.log.is_none() && std::env::var_os("RUST_LOG").is_some());
    }
    mount.serve()?;
    Ok(ExitCode::SUCCESS)
}

/// `mount -a` skips a line only if the mount table has its disk's name, which an image with a colon does not have there.
fn is_mounted_under_other_name(disk: &Location, directory: &Path) -> bool {
    let source = disk.source();
    Location::from_source(source.clone()) != source
        && ControlClient::connect(directory).is_ok_and(|client| client.point.source == source)
}

/// Checks the mount point before the disk is touched, and clears it of a mount whose daemon has died.
fn prepare(directory: &Path) -> anyhow::Result<()> {
    let name = shown(directory);
    if let Ok(point) = MountPoint::at(directory) {
        match ControlClient::connect(directory) {
            Err(error) if error.kind() == ErrorKind::NotConnected => fuse::detach(&point.directory)
                .with_context(|| format!("{name}: cannot clear a dead mount"))?,
            _ => bail!("{name}: in use: a platterfs is mounted there already; unmount it first"),
        }
    }
    match directory.metadata() {
        Ok(metadata) if metadata.is_dir() => Ok(()),
        Ok(_) => bail!("{name}: the mount point is not a directory"),
        Err(error) if error.kind() == ErrorKind::NotFound => {
            bail!("{name}: the mount point does not exist; make it with mkdir")
        }
        Err(error) => Err(error).context(name.to_string()),
    }
}
