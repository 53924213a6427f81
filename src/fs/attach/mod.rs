//! How every command gets its disk: found, locked, identified, and put behind the simulated drive.
//!
//! Nothing is written to a disk that is refused. Each error is one line that begins with the disk's name.

mod location;
mod options;
mod shape;
mod lock_owner;
mod identify;
mod signatures;
mod image;
mod network;
mod writable;
#[cfg(test)]
mod tests;

use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::sync::Arc;
use std::{fmt, io};

use parking_lot::Mutex;

use crate::disk::{Counters, Disk, Drive, Faults, PowerSwitch, Trace};
use crate::text::shown;
use crate::units::invalid;
use identify::Expect;
pub use identify::recognise;
pub use location::Location;
use lock_owner::{DaemonStage, LockOwner};
pub use options::DriveOptions;
pub use shape::Shape;
use writable::Writability;

/// What a command will do with a disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OpenMode {
    ReadWrite,
    /// Reads it and locks other programs out, as a read-only mount does.
    ReadOnly,
    /// Reads it, even while another program has it: see [`Attached::live`].
    Observe,
}

/// A disk and its controls. The disk stays locked until this and every clone of its fields are dropped.
pub struct Attached {
    pub disk: Arc<dyn Disk>,
    /// The same as `disk`, for what only a drive can show.
    pub drive: Arc<Drive>,
    pub counters: Arc<Counters>,
    pub faults: Arc<Faults>,
    pub trace: Option<Arc<Trace>>,
    /// Another program has the disk, and may change it at any moment.
    pub live: bool,
    power: Arc<PowerSwitch>,
    owner: Option<LockOwner>,
    writability: Mutex<Writability>,
    /// Declared last, and so dropped last: other commands keep waiting until the lock is released.
    announcements: Mutex<Vec<UnixDatagram>>,
}

/// Opens a formatted disk.
pub fn open(location: &Location, access: OpenMode, options: &DriveOptions) -> io::Result<Attached> {
    attach(location, access, Expect::FileSystem, options)
}

/// Opens a formatted disk, of whose superblock only a backup may be left.
pub fn open_damaged(location: &Location, access: OpenMode, options: &DriveOptions) -> io::Result<Attached> {
    attach(location, access, Expect::DamagedFileSystem, options)
}

/// Opens or makes a disk that is to be formatted. Without `force` it must hold no data. With `force`, the
/// signatures of what it held are erased.
pub fn create(
    location: &Location,
    shape: &Shape,
    force: bool,
    options: &DriveOptions,
) -> io::Result<Attached> {
    attach(location, OpenMode::ReadWrite, Expect::Blank { shape: *shape, force }, options)
}

/// Opens a formatted disk with the geometry that it will have once it has grown. An image file is extended.
pub fn open_to_grow(
    location: &Location,
    size_bytes: Option<u64>,
    options: &DriveOptions,
) -> io::Result<Attached> {
    attach(location, OpenMode::ReadWrite, Expect::Growing { size_bytes }, options)
}

/// Opens or makes a disk, whatever it holds. A formatted one keeps its geometry.
pub fn open_raw(location: &Location, shape: &Shape, options: &DriveOptions) -> io::Result<Attached> {
    attach(location, OpenMode::ReadWrite, Expect::Anything { shape: *shape }, options)
}

fn attach(
    location: &Location,
    access: OpenMode,
    expect: Expect,
    options: &DriveOptions,
) -> io::Result<Attached> {
    let owner = LockOwner { source: location.source() };
    let opened = match location {
        Location::Image(path) => image::open(path, access, expect, &owner).map(|(image, live)| {
            let image = Arc::new(image);
            (image.clone() as Arc<dyn Disk>, Writability::ReopenImage(image), live)
        }),
        Location::Remote(address) => network::open(address, access, expect, options, &owner)
            .map(|(disk, live)| (disk.clone() as Arc<dyn Disk>, Writability::AskServer(disk), live)),
    };
    let (medium, writability, live) = opened.map_err(|error| prefixed(location, error))?;
    let mut attached = Attached { live, owner: Some(owner), ..Attached::over(medium, options)? };
    if access == OpenMode::ReadOnly {
        attached.writability = writability.into();
    }
    Ok(attached)
}

impl Attached {
    /// Puts any disk behind the simulated drive.
    pub fn over(medium: Arc<dyn Disk>, options: &DriveOptions) -> io::Result<Self> {
        let start_trace = |path: &Path| {
            let trace = Trace::create(path, medium.geometry(), options.mechanics);
            trace.map(Arc::new).map_err(|error| prefixed(format_args!("trace {}", shown(path)), error))
        };
        let trace = options.trace.as_deref().map(start_trace).transpose()?;
        let power = Arc::new(PowerSwitch::new(medium));
        let faults = Arc::new(Faults::new(power.clone()));
        let drive = Arc::new(Drive::new(faults.clone(), options.mechanics, trace.clone()));
        let (counters, announcements) = (drive.counters(), Mutex::default());
        Ok(Self {
            disk: drive.clone(),
            drive,
            counters,
            faults,
            trace,
            live: false,
            power,
            owner: None,
            writability: Writability::Writable { _locked: None }.into(),
            announcements,
        })
    }

    /// The sectors themselves. A read of them moves no head and no counter, and meets no injected fault.
    pub fn medium(&self) -> &dyn Disk {
        &*self.power
    }

    /// Fails every later request, and those that are stalled.
    pub fn cut_power(&self) {
        self.power.cut();
        self.faults.clear();
    }

    /// Lets `flushes` more flushes succeed, and tears the writes that follow them.
    pub fn fade_power(&self, flushes: u32, seed: u64) {
        self.power.fade(flushes, seed);
    }

    /// Announces that the disk is mounted. A command that cannot see the mount then waits longer for the lock.
    pub fn announce_mount(&self) {
        self.announce(DaemonStage::Mounted);
    }

    /// Announces that the mount has ended. Other commands then wait until its last writes are done.
    pub fn announce_leaving(&self) {
        self.announce(DaemonStage::Leaving);
    }

    fn announce(&self, stage: DaemonStage) {
        match self.owner.as_ref().map(|owner| owner.announce(stage)) {
            Some(Ok(socket)) => self.announcements.lock().push(socket),
            Some(Err(error)) => log::debug!("cannot announce the stage {stage:?}: {error}"),
            None => {}
        }
    }
}

/// `error`, with its kind kept and `name` put before its message.
pub fn prefixed(name: impl fmt::Display, error: io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("{name}: {error}"))
}
