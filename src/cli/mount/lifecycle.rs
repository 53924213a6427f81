//! A daemon from start to end: putting the layers together, waiting for the end, and taking them apart in order.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread;

use anyhow::Context;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::daemon::{EndCause, MountDaemon, NOT_ALL_WRITTEN};
use super::remount;
use crate::cli::options::OptionSet;
use crate::cli::shown;
use crate::course::file_server;
use crate::fs::FileSystem;
use crate::fs::attach::{self, Location};
use crate::fs::fault_patterns::FaultPatterns;
use crate::fuse;
use crate::fuse::control_socket::ControlServer;
use crate::fuse::powercut;
use crate::trial::harness::interrupt::is_ignored;

pub struct RunningMount {
    daemon: Arc<MountDaemon>,
    server: ControlServer,
    end: Receiver<EndCause>,
}

impl RunningMount {
    /// Returns once the mount is usable.
    pub fn start(disk: &Location, directory: &Path, options: &OptionSet) -> anyhow::Result<Self> {
        let source = disk.source().to_string_lossy().into_owned();
        let attached = attach::open(disk, options.access(), &options.drive)?;
        attached.announce_mount();
        let files =
            FileSystem::mount(attached.disk.clone(), options.files.clone()).context(disk.to_string())?;
        let (sender, end) = mpsc::sync_channel(1);
        end_on_signals(sender.clone())?;

        let mut kernel = fuse::KernelOptions { trace: attached.trace.clone(), ..options.kernel.clone() };
        if kernel.source.is_empty() {
            kernel.source = source;
        }
        if files.is_read_only() && !options.files.read_only {
            kernel.flags.push(fuse::Flag::RO);
        }
        let mounted = fuse::mount(files.clone(), directory, &kernel)
            .inspect_err(|_| drop(files.close()))
            .with_context(|| format!("cannot mount on {}", shown(directory)))?;
        let mounted = Arc::new(mounted);
        let (watched, on_unmount) = (Arc::clone(&mounted), sender.clone());
        end_after("unmount", on_unmount, move || watched.wait())?;

        let point = mounted.point().clone();
        let mut options = options.clone();
        options.files.read_only = files.is_read_only();
        remount::show_access_times(&point.directory, &options);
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
        Ok(Self { daemon, server, end })
    }

    /// Serves until the mount ends. Waiting clients hear the outcome only after the disk is unlocked, so that
    /// a script can use the disk as soon as `platterfs unmount` returns.
    pub fn serve(self) -> anyhow::Result<()> {
        let Self { daemon, server, end } = self;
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
        waiters.announce(&outcome.as_ref().copied().map_err(|error| format!("{error:#}")));
        outcome
    }
}

/// SIGINT and SIGTERM unmount. So does SIGHUP, unless nohup has set it to be ignored.
fn end_on_signals(end: SyncSender<EndCause>) -> io::Result<()> {
    let mut signals =
        Signals::new([SIGINT, SIGTERM].into_iter().chain((!is_ignored(SIGHUP)).then_some(SIGHUP)))?;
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
