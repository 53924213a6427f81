//! A daemon's life: putting the layers together, waiting for the end, and taking them apart in order.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread;

use anyhow::Context;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::daemon::{Daemon, End, NOT_ALL_WRITTEN};
use crate::attach::{self, Location};
use crate::cli::options::Options;
use crate::cli::shown;
use crate::control_socket::Server;
use crate::file_server;
use crate::fs::FileSystem;
use crate::fuse;
use crate::harness::interrupt::is_ignored;
use crate::powercut;

pub struct Life {
    daemon: Arc<Daemon>,
    server: Server,
    end: Receiver<End>,
}

impl Life {
    /// Returns once the mount is usable.
    pub fn begin(disk: &Location, directory: &Path, options: &Options) -> anyhow::Result<Self> {
        let source = disk.source().to_string_lossy().into_owned();
        let attached = attach::open(disk, options.access(), &options.drive)?;
        attached.announce_mount();
        let files =
            FileSystem::mount(attached.disk.clone(), options.files.clone()).context(disk.to_string())?;
        let (sender, end) = mpsc::sync_channel(1);
        end_on_signals(sender.clone())?;

        let mut kernel = fuse::Options { trace: attached.trace.clone(), ..options.kernel.clone() };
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
        let shells = file_server::Server::beside_mount(files.clone());
        let daemon = Arc::new(Daemon {
            mounted,
            files,
            attached,
            shells,
            end: sender,
            counted_before: Default::default(),
            was_aborted_early: false.into(),
        });
        let server = Server::start(point, daemon.clone())
            .inspect_err(|_| daemon.mounted.stop())
            .context("cannot open the control socket")?;
        Ok(Self { daemon, server, end })
    }

    /// Serves until the end. Those who wait for it hear how it went only when the disk is free.
    pub fn live(self) -> anyhow::Result<()> {
        let Self { daemon, server, end } = self;
        let end = end.recv()?;
        daemon.attached.announce_leaving();
        if let End::PowerCut { seed } = end {
            powercut::cut(&daemon.files, &daemon.attached, seed);
        }
        daemon.keep_only_errors();
        let collected = if matches!(end, End::Unmount) { daemon.mounted.collect_stores() } else { Ok(()) };
        daemon.mounted.stop();
        let ending = server.stop();
        let outcome = match end {
            End::Unmount => daemon.close(collected).context(NOT_ALL_WRITTEN),
            End::PowerCut { .. } => Ok(()),
        };
        drop(daemon);
        ending.announce(&outcome.as_ref().copied().map_err(|error| format!("{error:#}")));
        outcome
    }
}

/// A closed terminal counts as well, but not under nohup.
fn end_on_signals(end: SyncSender<End>) -> io::Result<()> {
    let mut signals =
        Signals::new([SIGINT, SIGTERM].into_iter().chain((!is_ignored(SIGHUP)).then_some(SIGHUP)))?;
    end_after("signals", end, move || {
        signals.forever().next();
    })
}

fn end_after(name: &str, end: SyncSender<End>, wait: impl FnOnce() + Send + 'static) -> io::Result<()> {
    let watch = move || {
        wait();
        end.try_send(End::Unmount).ok();
    };
    thread::Builder::new().name(name.into()).spawn(watch).map(drop)
}
