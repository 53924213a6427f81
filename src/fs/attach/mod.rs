//! How every command gets its disk: found, locked, identified, and put behind the simulated drive.
//!
//! A disk has one writer, or any number of readers. The [`lock`] of its host or server ensures that among those who
//! share that, and the disk's own [`custody`] among those who reach it by other ways.
//!
//! A disk that is refused is left as it was. Each error is one line that begins with the disk's name.

mod location;
mod span;
mod options;
mod shape;
mod custody;
mod lock;
mod lock_owner;
mod identify;
mod signatures;
mod source;
mod image;
mod network;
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
use custody::{Custody, Guarded, Site};
use identify::Expect;
pub use identify::recognise;
pub use location::Location;
use lock_owner::{DaemonStage, LockOwner};
pub use options::DriveOptions;
pub use shape::Shape;
use source::Source;
pub use span::Span;

/// What a command will do with a disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OpenMode {
    ReadWrite,
    /// Reads it and locks writers out, as a read-only mount does.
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
    guarded: Option<Arc<Guarded<Source>>>,
    access: Mutex<OpenMode>,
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
    attach(location, OpenMode::ReadWrite, Expect::Blank { shape: *shape, force, erases: force }, options)
}

/// As [`create`], for a disk that exists and may not be formatted after all. Nothing is erased.
pub fn reserve(
    location: &Location,
    shape: &Shape,
    force: bool,
    options: &DriveOptions,
) -> io::Result<Attached> {
    attach(location, OpenMode::ReadWrite, Expect::Blank { shape: *shape, force, erases: false }, options)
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
    attach(location, OpenMode::ReadWrite, Expect::Anything { shape: *shape, for_clients: false }, options)
}

/// As [`open_raw`], for a disk server. It is left to the server to [claim](Attached::claim) the disk.
pub fn open_to_serve(
    location: &Location,
    shape: &Shape,
    access: OpenMode,
    options: &DriveOptions,
) -> io::Result<Attached> {
    attach(location, access, Expect::Anything { shape: *shape, for_clients: true }, options)
}

/// How a medium is to be opened.
#[derive(Clone, Copy)]
struct Request {
    access: OpenMode,
    expect: Expect,
    span: Span,
    /// An observer has found the disk in use, and reads it all the same.
    is_live: bool,
}

impl Request {
    fn take_custody(self, site: Site) -> io::Result<Option<Custody>> {
        if self.access == OpenMode::Observe {
            return if self.is_live { Ok(None) } else { Custody::glance(&site).map(|()| None) };
        }
        let custody = Custody::enter(site)?;
        match (self.access, self.expect) {
            (OpenMode::ReadOnly, _) => custody.begin_reading()?,
            (_, Expect::Anything { for_clients: true, .. }) => {}
            _ => custody.begin_writing()?,
        }
        Ok(Some(custody))
    }
}

fn attach(
    location: &Location,
    access: OpenMode,
    expect: Expect,
    options: &DriveOptions,
) -> io::Result<Attached> {
    let owner = LockOwner { source: location.source(), span: options.span };
    let open = |is_live| {
        let request = Request { access, expect, span: options.span, is_live };
        match location {
            Location::Image(path) => image::open(path, request),
            Location::Remote(address) => network::open(address, request, options),
        }
    };
    let is_busy = |error: &io::Error| error.kind() == io::ErrorKind::ResourceBusy;
    let (opened, live) = match owner.retry_while_busy(|| open(false)) {
        Err(refusal) if is_busy(&refusal) && access == OpenMode::Observe => {
            (open(true).map_err(|error| if is_busy(&error) { refusal } else { error }), true)
        }
        opened => (opened, false),
    };
    let guarded = Arc::new(opened.map_err(|error| prefixed(location, error))?);
    let attached = Attached::over(guarded.clone(), options)?;
    Ok(Attached { live, owner: Some(owner), guarded: Some(guarded), access: access.into(), ..attached })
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
            guarded: None,
            access: OpenMode::ReadWrite.into(),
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
