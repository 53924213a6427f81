//! A directory as a target.
//!
//! The walk makes the directories, and hands their files to other threads, since the host takes far longer to make
//! a file than the disk does to find it. Directories get their attributes last of all. Until then they are ours
//! alone: nobody can put a link in our way, none is read-only, and nothing inherits from a default ACL.

use std::fs::{DirBuilder, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{
    DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt, PermissionsExt, fchown, lchown,
};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::sync::{Arc, OnceLock};
use std::thread;

use nix::fcntl::{AT_FDCWD, AtFlags, OFlag};
use nix::sys::stat::{Mode, SFlag, UtimensatFlags, futimens, mkdirat, mknodat, utimensat};
use nix::sys::time::TimeSpec;
use nix::unistd::{getegid, geteuid, linkat, symlinkat};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use xattr::FileExt as _;

use super::descent::{self, Descent};
use super::os;
use crate::fs::archive::salvage::Salvage;
use crate::fs::archive::tree::{CHUNK_BYTES, Identity, Member, Step, Tree, at, last_name, walk};
use crate::fs::attach::prefixed;
use crate::fs::format::{FileKind, Timestamp};
use crate::fs::{ACCESS_ACL, DEFAULT_ACL};
use crate::text::{Escaped, shown};

const MAX_THREADS: usize = 8;
/// A thread is handed this many files at once, or fewer that have this many bytes.
const BATCH_FILES: usize = 128;
const BATCH_BYTES: u64 = 4 << 20;
const BATCHES_WAITING: usize = 32;

/// Writes a tree into the directory `path`, which is made unless it is there and empty.
pub fn unpack(tree: &mut dyn Tree, path: &Path, salvage: &Salvage) -> io::Result<()> {
    let top = Arc::new(make_top(path).map_err(|error| prefixed(shown(path), error))?);
    let made_as = top
        .metadata()
        .map(|top| (top.uid(), top.gid()))
        .ok()
        .filter(|&ids| ids == (geteuid().as_raw(), getegid().as_raw()));
    let writer = Writer { salvage, made_as, failure: OnceLock::new(), lost_owners: false.into() };
    let (sender, batches) = mpsc::sync_channel(BATCHES_WAITING);
    let batches = Mutex::new(batches);
    let trail = thread::scope(|scope| {
        let mut walker = Walker::new(&writer, top.clone(), sender);
        for _ in 0..thread::available_parallelism().map_or(1, usize::from).min(MAX_THREADS) {
            thread::Builder::new().spawn_scoped(scope, || writer.serve(&batches))?;
        }
        walk(tree, |path, step| walker.take(path, step)).map(|()| walker.trail)
    });
    let finished =
        trail.and_then(|trail| writer.check().and_then(|()| writer.finish_directories(top, trail)));
    finished.map_err(|error| {
        io::Error::new(error.kind(), format!("{}: {error}; it is incomplete", shown(path)))
    })?;
    if writer.lost_owners.into_inner() {
        let why = "only root can give files away, so they are yours, without setuid and setgid bits; a tar keeps them";
        salvage.meter.warn(format!("{}: {why}", shown(path)));
    }
    Ok(())
}

fn make_top(path: &Path) -> io::Result<File> {
    let is_new = match DirBuilder::new().mode(0o700).create(path) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => false,
        made => made.map(|()| true)?,
    };
    let top = File::options().read(true).custom_flags(libc::O_DIRECTORY).open(path)?;
    if descent::entries(&top)?.next().is_some() {
        return Err(io::Error::new(ErrorKind::DirectoryNotEmpty, "it is not empty; name a new directory"));
    }
    if !is_new {
        fchown(&top, Some(geteuid().as_raw()), None)
            .map_err(|error| prefixed("it cannot be made yours, so name a new directory", error))?;
    }
    // It may have inherited them. It is no fault if it has none.
    [DEFAULT_ACL, ACCESS_ACL].iter().for_each(|name| drop(top.remove_xattr(os(name))));
    top.set_permissions(Permissions::from_mode(0o700))?;
    Ok(top)
}

/// Files of one directory, with their paths.
type Batch = (Arc<File>, Vec<(Vec<u8>, Member)>);

/// The way that the walk took through the directories.
enum Turn {
    Down(Box<[u8]>, Box<Member>),
    Up,
}

struct Walker<'a> {
    writer: &'a Writer<'a>,
    top: Arc<File>,
    descent: Descent,
    trail: Vec<Turn>,
    batch: Vec<(Vec<u8>, Member)>,
    batch_bytes: u64,
    batches: SyncSender<Batch>,
    /// The first path of each file that has several.
    first_paths: FxHashMap<Identity, Vec<u8>>,
    buffer: Vec<u8>,
}

impl<'a> Walker<'a> {
    fn new(writer: &'a Writer<'a>, top: Arc<File>, batches: SyncSender<Batch>) -> Self {
        let (descent, buffer) = (Descent::new(top.clone()), vec![0; CHUNK_BYTES]);
        let (trail, batch, batch_bytes, first_paths) = Default::default();
        Self { writer, top, descent, trail, batch, batch_bytes, batches, first_paths, buffer }
    }

    fn take(&mut self, path: &[u8], step: Step) -> io::Result<()> {
        match step {
            Step::Lost(error) => self.writer.salvage.lose(path, error),
            Step::Enter(member) => {
                self.send()?;
                let (parent, name) = (self.descent.current(), last_name(path));
                if !self.trail.is_empty() {
                    mkdirat(&**parent, name, Mode::S_IRWXU).map_err(at(path))?;
                }
                self.descent.enter(descent::open(parent, name, OFlag::O_DIRECTORY).map_err(at(path))?);
                self.trail.push(Turn::Down(name.into(), member.into()));
            }
            Step::Leave => {
                self.send()?;
                self.descent.leave().map_err(at(path))?;
                self.trail.push(Turn::Up);
            }
            Step::File(member @ Member { identity: Some(identity), .. }) => {
                let outcome = self.make_linked(path, &member, identity);
                self.writer.settle(path, outcome);
            }
            Step::File(member) => {
                self.batch_bytes += member.data_bytes();
                self.batch.push((path.into(), member));
                if self.batch.len() >= BATCH_FILES || self.batch_bytes >= BATCH_BYTES {
                    self.send()?;
                }
            }
        }
        Ok(())
    }

    fn send(&mut self) -> io::Result<()> {
        if !self.batch.is_empty() {
            self.batch_bytes = 0;
            let batch = (self.descent.current().clone(), std::mem::take(&mut self.batch));
            self.batches.send(batch).expect("the receiver outlives the walk");
        }
        self.writer.check()
    }

    /// The walk makes such a file itself, so that it is there for its next name.
    fn make_linked(&mut self, path: &[u8], member: &Member, identity: Identity) -> io::Result<()> {
        let Some(first) = self.first_paths.get(&identity) else {
            self.writer.make(self.descent.current(), path, member, &mut self.buffer)?;
            self.first_paths.insert(identity, path.into());
            return Ok(());
        };
        let mut names = first.split(|&byte| byte == b'/');
        let name = names.next_back().unwrap_or_default();
        let go_down = |above: File, name| descent::open(&above, name, OFlag::O_PATH | OFlag::O_DIRECTORY);
        let directory = names.try_fold(self.top.try_clone()?, go_down)?;
        Ok(linkat(directory, name, &**self.descent.current(), last_name(path), AtFlags::empty())?)
    }
}

/// What the threads share.
struct Writer<'a> {
    salvage: &'a Salvage<'a>,
    /// The owner and the group that a new file has, where that is certain.
    made_as: Option<(u32, u32)>,
    /// Why nothing more can be written.
    failure: OnceLock<io::Error>,
    lost_owners: AtomicBool,
}

impl Writer<'_> {
    fn serve(&self, batches: &Mutex<Receiver<Batch>>) {
        let (mut buffer, next) = (vec![0; CHUNK_BYTES], || batches.lock().recv());
        while let Ok((directory, files)) = next() {
            for (path, member) in files.iter().take_while(|_| self.failure.get().is_none()) {
                self.settle(path, self.make(&directory, path, member, &mut buffer));
            }
        }
    }

    /// A full host ends the work. Any other failure costs one file.
    fn settle(&self, path: &[u8], outcome: io::Result<()>) {
        match outcome {
            Ok(()) => {}
            Err(error) if matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded) => {
                self.failure.get_or_init(|| at(path)(error));
            }
            Err(error) => self.salvage.lose(path, prefixed("it could not be made", error)),
        }
    }

    fn check(&self) -> io::Result<()> {
        self.failure.get().map_or(Ok(()), |error| Err(io::Error::new(error.kind(), error.to_string())))
    }

    fn make(&self, directory: &File, path: &[u8], member: &Member, buffer: &mut [u8]) -> io::Result<()> {
        let (name, attributes) = (last_name(path), &member.attributes);
        match attributes.kind {
            FileKind::File => {
                let file = descent::open(directory, name, OFlag::O_WRONLY | OFlag::O_CREAT | OFlag::O_EXCL)?;
                self.salvage.copy(path, member, buffer, |offset, bytes| file.write_all_at(bytes, offset))?;
                if member.data.last().map_or(0, |last| last.end) < attributes.size {
                    file.set_len(attributes.size)?;
                }
                return self.set_attributes(&Made::Open(&file), path, member);
            }
            FileKind::Symlink => symlinkat(os(&attributes.target), directory, name)?,
            kind => {
                let kind = SFlag::from_bits_retain((kind as u32) << 12);
                mknodat(directory, name, kind, Mode::S_IRUSR, attributes.device.into())?;
            }
        }
        self.set_attributes(&Made::Named(descent::path_to(directory, name)), path, member)
    }

    /// Retraces the walk. A directory is done when it is left, since its mode may then shut us out.
    fn finish_directories(&self, top: Arc<File>, trail: Vec<Turn>) -> io::Result<()> {
        let (mut descent, mut path, mut entered) = (Descent::new(top), Vec::new(), Vec::new());
        for turn in trail {
            match turn {
                Turn::Down(name, member) => {
                    descent.enter(descent::open(descent.current(), &name, OFlag::O_DIRECTORY)?);
                    entered.push((path.len(), member));
                    path.extend((!path.is_empty()).then_some(b'/').into_iter().chain(name));
                }
                Turn::Up => {
                    let (parent_bytes, member) = entered.pop().expect("a directory was entered");
                    self.settle(&path, self.set_attributes(&Made::Open(&*descent.leave()?), &path, &member));
                    path.truncate(parent_bytes);
                }
            }
        }
        self.check()
    }

    /// The order matters: a new owner drops setuid bits and capabilities, and a mode can forbid setting an xattr.
    fn set_attributes(&self, made: &Made, path: &[u8], member: &Member) -> io::Result<()> {
        let (attributes, mut mode) = (&member.attributes, u32::from(member.attributes.permissions));
        if self.made_as != Some((attributes.uid, attributes.gid))
            && made.chown(Some(attributes.uid), Some(attributes.gid)).is_err()
        {
            self.lost_owners.store(true, Relaxed);
            let set_ids =
                [(Some(attributes.uid), None, libc::S_ISUID), (None, Some(attributes.gid), libc::S_ISGID)];
            for (uid, gid, bit) in set_ids {
                if made.chown(uid, gid).is_err() && attributes.kind != FileKind::Directory {
                    mode &= !bit;
                }
            }
        }
        // Backwards, so that `user.` comes before the ACL, which sets the mode.
        for (name, value) in member.xattrs.iter().rev() {
            if let Err(error) = made.set_xattr(name, value) {
                self.salvage.lose(
                    path,
                    prefixed(format_args!("its xattr {} could not be set", Escaped(name)), error),
                );
                // The mode's middle bits are the ACL's mask, which may be more than the group was allowed.
                mode &= if name == ACCESS_ACL { !0o070 } else { !0 };
            }
        }
        if attributes.kind != FileKind::Symlink {
            made.chmod(mode)?;
        }
        let [accessed, modified] = [attributes.times.accessed, attributes.times.modified]
            .map(Timestamp::from)
            .map(|time| TimeSpec::new(time.seconds.get() as _, time.nanoseconds.get() as _));
        made.set_times(&accessed, &modified)
    }
}

/// A file that was just made. A link, a device, a FIFO or a socket is not opened.
enum Made<'a> {
    Open(&'a File),
    Named(PathBuf),
}

impl Made<'_> {
    fn chown(&self, uid: Option<u32>, gid: Option<u32>) -> io::Result<()> {
        match self {
            Self::Open(file) => fchown(file, uid, gid),
            Self::Named(path) => lchown(path, uid, gid),
        }
    }

    fn set_xattr(&self, name: &[u8], value: &[u8]) -> io::Result<()> {
        match self {
            Self::Open(file) => file.set_xattr(os(name), value),
            Self::Named(path) => xattr::set(path, os(name), value),
        }
    }

    fn chmod(&self, mode: u32) -> io::Result<()> {
        match self {
            Self::Open(file) => file.set_permissions(Permissions::from_mode(mode)),
            Self::Named(path) => std::fs::set_permissions(path, Permissions::from_mode(mode)),
        }
    }

    fn set_times(&self, accessed: &TimeSpec, modified: &TimeSpec) -> io::Result<()> {
        Ok(match self {
            Self::Open(file) => futimens(file, accessed, modified),
            Self::Named(path) => {
                utimensat(AT_FDCWD, path, accessed, modified, UtimensatFlags::NoFollowSymlink)
            }
        }?)
    }
}
