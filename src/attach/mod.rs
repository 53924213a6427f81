//! How every command gets its disk: found, locked, identified, and put behind the simulated drive.
//!
//! Nothing is written to a disk that is refused. Each error is one line that begins with the disk's name.

mod location;
mod options;
mod shape;
mod holder;
mod identify;
mod image;
mod network;
#[cfg(test)]
mod tests;

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::disk::{Counters, Disk, Drive, Faults, PowerSwitch, Trace};
use crate::text::Escaped;
pub use holder::unescape_mount_field;
use holder::{Holder, Stage};
use identify::Expect;
pub use identify::recognise;
pub use location::Location;
pub use options::DriveOptions;
pub use shape::Shape;

/// What a command will do with a disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    ReadWrite,
    /// Reads it and keeps everyone else out, as a read-only mount does.
    ReadOnly,
    /// Reads it, even while another program has it: see [`Attached::live`].
    Observe,
}

/// A disk and its controls. The disk is held until this and every clone of its fields are dropped.
pub struct Attached {
    pub disk: Arc<dyn Disk>,
    pub counters: Arc<Counters>,
    pub faults: Arc<Faults>,
    pub trace: Option<Arc<Trace>>,
    /// Another program has the disk, and may change it at any moment.
    pub live: bool,
    power: Arc<PowerSwitch>,
    holder: Option<Holder>,
    /// Last, so that others go on waiting until the fields above have let go of the disk.
    announcements: Mutex<Vec<UnixDatagram>>,
}

/// Opens a formatted disk.
pub fn open(location: &Location, access: Access, options: &DriveOptions) -> io::Result<Attached> {
    attach(location, access, Expect::FileSystem, options)
}

/// Opens a formatted disk, of whose superblock only a backup may be left.
pub fn open_damaged(location: &Location, access: Access, options: &DriveOptions) -> io::Result<Attached> {
    attach(location, access, Expect::DamagedFileSystem, options)
}

/// Opens or makes a disk that is to be formatted. Without `force` it must hold no data.
pub fn create(
    location: &Location,
    shape: &Shape,
    force: bool,
    options: &DriveOptions,
) -> io::Result<Attached> {
    attach(location, Access::ReadWrite, Expect::Blank { shape: *shape, force }, options)
}

/// Opens or makes a disk, whatever it holds. A formatted one keeps its geometry.
pub fn open_raw(location: &Location, shape: &Shape, options: &DriveOptions) -> io::Result<Attached> {
    attach(location, Access::ReadWrite, Expect::Anything { shape: *shape }, options)
}

fn attach(
    location: &Location,
    access: Access,
    expect: Expect,
    options: &DriveOptions,
) -> io::Result<Attached> {
    let holder = Holder::of(location.source());
    let opened = match location {
        Location::Image(path) => image::open(path, access, expect, &holder)
            .map(|(image, live)| (Arc::new(image) as Arc<dyn Disk>, live)),
        Location::Remote(address) => network::open(address, access, expect, options, &holder),
    };
    let (medium, live) =
        opened.map_err(|error| io::Error::new(error.kind(), format!("{location}: {error}")))?;
    Ok(Attached { live, holder: Some(holder), ..Attached::over(medium, options)? })
}

impl Attached {
    /// Puts any disk behind the simulated drive.
    pub fn over(medium: Arc<dyn Disk>, options: &DriveOptions) -> io::Result<Self> {
        let start_trace = |path: &Path| {
            Trace::create(path, medium.geometry(), options.mechanics).map(Arc::new).map_err(|error| {
                io::Error::new(
                    error.kind(),
                    format!("trace {}: {error}", Escaped(path.as_os_str().as_bytes())),
                )
            })
        };
        let trace = options.trace.as_deref().map(start_trace).transpose()?;
        let power = Arc::new(PowerSwitch::new(medium));
        let faults = Arc::new(Faults::new(power.clone()));
        let drive = Arc::new(Drive::new(faults.clone(), options.mechanics, trace.clone()));
        let (counters, announcements) = (drive.counters(), Mutex::default());
        Ok(Self { disk: drive, counters, faults, trace, live: false, power, holder: None, announcements })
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

    /// Says that a mount holds the disk. Others then wait a while, if they cannot see the mount.
    pub fn announce_mount(&self) {
        self.announce(Stage::Mounted);
    }

    /// Says that the mount has ended. Others then wait until its last writes are done.
    pub fn announce_leaving(&self) {
        self.announce(Stage::Leaving);
    }

    fn announce(&self, stage: Stage) {
        match self.holder.as_ref().map(|holder| holder.announce(stage)) {
            Some(Ok(socket)) => self.announcements.lock().push(socket),
            Some(Err(error)) => log::debug!("cannot announce the stage {stage:?}: {error}"),
            None => {}
        }
    }
}

fn invalid(why: impl ToString) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidInput, why.to_string())
}
