//! A daemon from start to end: putting the layers together, waiting for the end, and taking them apart in order.

use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread;

use anyhow::Context;
use signal_hook::iterator::Signals;

use super::daemon::{EndCause, MountDaemon, NOT_ALL_WRITTEN};
use super::stalls;
use crate::cli::options::OptionSet;
use crate::cli::{shown, warn};
use crate::course::file_server;
use crate::fs::FileSystem;
use crate::fs::attach::{self, Attached, Location, OpenMode};
use crate::fs::fault_patterns::FaultPatterns;
use crate::fuse;
use crate::fuse::control_socket::ControlServer;
use crate::fuse::powercut;
use crate::signals;

pub struct RunningMount {
    daemon: Arc<MountDaemon>,
    server: ControlServer,
    end: Receiver<EndCause>,
    guardian: Option<fuse::Guardian>,
}

impl RunningMount {
    /// Returns once the mount is usable.
    pub fn start(disk: &Location, directory: &Path, options: &OptionSet) -> anyhow::Result<Self> {
        let mut options = options.clone();
        let attached = open(disk, directory, &mut options)?;
        attached.announce_mount();
        let files =
            FileSystem::mount(attached.disk.clone(), options.files.clone()).context(disk.to_string())?;
        let (sender, end) = mpsc::sync_channel(1);
        end_on_signals(sender.clone())?;

        options.files.read_only = files.is_read_only();
        let mut kernel = fuse::KernelOptions {
            flags: options.mount_flags(),
            trace: attached.trace.clone(),
            syncs_unless: options.wants_syncs().then(|| stalls::check(disk, &attached.faults)),
            ..options.kernel.clone()
        };
        if kernel.source.is_empty() {
            kernel.source = disk.source().to_string_lossy().into_owned();
        }
        // Programs may use the mount before it is known whether it hears of syncs.
        files.commit_when_idle(options.wants_idle_commits());
        let mounted = fuse::mount(files.clone(), directory, &kernel)
            .inspect_err(|_| drop(files.close()))
            .with_context(|| format!("cannot mount on {}", shown(directory)))?;
        files.commit_when_idle(options.wants_idle_commits() && !mounted.hears_syncs());
        let mounted = Arc::new(mounted);
        let (watched, on_unmount) = (Arc::clone(&mounted), sender.clone());
        end_after("unmount", on_unmount, move || watched.wait())?;

        let point = mounted.point().clone();
        let level = if options.auto_unmount { log::Level::Warn } else { log::Level::Debug };
        let guardian = fuse::Guardian::start(point.clone(), options.auto_unmount)
            .inspect_err(|error| log::log!(level, "nothing will clear up if the daemon is killed: {error}"))
            .ok();
        let meter = crate::fs::stats::StatsMeter::new(attached.counters.clone(), options.drive.mechanics);
        let shells = file_server::Server::beside_mount(files.clone(), meter.clone());
        let daemon = Arc::new(MountDaemon {
            patterns: FaultPatterns::new(&files, &attached.faults),
            mounted,
            files,
            attached,
            shells,
            shell_gate: Default::default(),
            options: options.into(),
            end: sender,
            meter,
            was_aborted_early: false.into(),
        });
        let server = ControlServer::start(point, daemon.clone())
            .inspect_err(|_| daemon.mounted.stop())
            .context("cannot open the control socket")?;
        Ok(Self { daemon, server, end, guardian })
    }

    /// Serves until the mount ends. Waiting clients hear the outcome only after the disk is unlocked, so that
    /// a script can use the disk as soon as `platterfs unmount` returns.
    pub fn serve(self) -> anyhow::Result<()> {
        let Self { daemon, server, end, guardian } = self;
        let end = end.recv()?;
        daemon.attached.announce_leaving();
        if let EndCause::PowerCut { seed } = end {
            powercut::cut(&daemon.files, &daemon.attached, seed);
        }
        daemon.keep_only_errors();
        // Dirty mmap pages can reach the daemon only while the FUSE connection is up.
        let collected =
            if matches!(end, EndCause::Unmount) { daemon.mounted.collect_stores() } else { Ok(()) };
        daemon.mounted.stop();
        let waiters = server.stop();
        let outcome = match end {
            EndCause::Unmount => daemon.close(collected).context(NOT_ALL_WRITTEN),
            EndCause::PowerCut { .. } => Ok(()),
        };
        // This releases the lock on the disk.
        drop(daemon);
        drop(guardian);
        waiters.announce(&outcome.as_ref().copied().map_err(|error| format!("{error:#}")));
        outcome
    }
}

/// Opens the disk. As with mount(8), one that can only be read makes the mount read-only.
fn open(disk: &Location, directory: &Path, options: &mut OptionSet) -> io::Result<Attached> {
    let is_protection = |kind| matches!(kind, ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem);
    match attach::open(disk, options.access(), &options.drive) {
        Err(error) if is_protection(error.kind()) && !options.files.read_only => {
            let attached = attach::open(disk, OpenMode::ReadOnly, &options.drive)?;
            warn(format_args!("{}: WARNING: source write-protected, mounted read-only.", shown(directory)));
            options.files.read_only = true;
            Ok(attached)
        }
        outcome => outcome,
    }
}

fn end_on_signals(end: SyncSender<EndCause>) -> io::Result<()> {
    let mut signals = Signals::new(signals::ending())?;
    signals::ask_for_warning_of_cpu_limit();
    end_after("signals", end, move || {
        signals.forever().next();
    })
}

fn end_after(name: &str, end: SyncSender<EndCause>, wait: impl FnOnce() + Send + 'static) -> io::Result<()> {
    let watch = move || {
        wait();
        end.try_send(EndCause::Unmount).ok();
    };
    thread::Builder::new().name(name.into()).spawn(watch).map(drop)
}
